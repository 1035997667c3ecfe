# Candidates: ranks sets by what a count of keys says of their overlap, and verifies them in turn.
#
# These are the two steps of a search by bounds, which lshdb.search.bounded explains.
#
# The sets that bands cannot rule out are the large ones, and so much the same for every query. A
# set that is verified a second time leaves a Bloom filter of its members in a cache, which turns it
# down at a fraction of the cost from then on. A filter errs only towards verifying.
#
# Uses base: bits, errors, memory, scores, sorting
# Uses storage: chunks, members, runs, tree
# Uses query: bounds, ranking, verifying, windows


def rank_candidates(tuple runs, Sizes sizes, tree, keys, size_t query_size, model, int metric, k,
                    double threshold, skip, allowed):
    """Returns the best `k` sets by the overlap that `model` gives for their count of the keys.

    A set's overlap in the result is that count. A `k` of None is no limit. With bounds, it
    returns None once it has found `k` sets.
    """
    cdef RankQuery query
    open_query(&query, keys, metric, None)
    shares, query.scorer.padding, query.scorer.least, query.scorer.bounds = model
    if span(shares).size <= query.keys.size:
        raise_misfit()
    query.scorer.shares, query.scorer.query = <double *>span(shares).data, query_size
    bound_sizes(&query.scorer, threshold)
    least_score = max(threshold, LEAST_SCORE) if query.scorer.bounds else 0.0
    cdef Ranker ranking = Ranker(runs, sizes, tree, metric, k, least_score, skip, True, allowed)
    cdef ByteBuffer found = ByteBuffer()
    with nogil:
        run_query(ranking, &query)
        append_matches(found, &ranking.best)
    return None if is_crowded(ranking) else matches_between(found, 0, ranking.best.count)


cdef inline bint would_keep(const TopK *best, const ScoredId *match) noexcept nogil:
    """Returns whether a match is among the best so far, in whatever order the ids arrive."""
    if best.count == best.k:
        return is_worse(&best.matches[0], match)
    return match.score >= best.threshold


cdef inline size_t least_overlap(
    int metric, double value, double query, double size
) noexcept nogil:
    """Returns the overlap, rounded down, with which a set of this size scores `value`."""
    if metric == CONTAINMENT:
        return <size_t>(value * query)
    if metric == COVERAGE:
        return <size_t>(value * size)
    if metric == JACCARD:
        return <size_t>(value * (query + size) / (1 + value))
    return <size_t>(value * sqrt(query * size) if metric == COSINE else min(value, query))


cdef enum:
    UNSEEN, SEEN_ONCE, FIRST_FILTER  # as a set's place in the cache; its filters begin at the last
    PROBES_PER_CHECK = 16  # of a filter, between two checks of whether the set can still match


cdef inline uint64_t filter_bits(uint64_t hash) noexcept nogil:
    """Returns the three bits that a hash sets in its word of a Bloom filter."""
    cdef uint64_t one = 1
    return one << (hash & 63) | one << (hash >> 20 & 63) | one << (hash >> 26 & 63)


cdef inline int filter_shift(size_t size) noexcept nogil:
    """Returns the shift from a hash to its word, in a filter of 8 to 16 bits for each member."""
    return 64 - max(bit_length((size - 1) // 8), 1)


@cython.final
cdef class MemberFilters(ChunkCursor):
    """Tests one query against the Bloom filters in a cache, and adds to those. For one thread."""

    cdef uint32_t *places  # for each id, the word at which its filter begins
    cdef uint64_t *words  # the filters; the first word is the number that they take
    cdef size_t place_count, word_count
    cdef const uint64_t *hashes  # the query's
    cdef uint64_t *bits  # the `filter_bits` of each
    cdef size_t count

    def __dealloc__(self):
        free(self.bits)

    cdef int begin(self, cache, ByteSpan query) except -1:
        """Takes the cache's two arrays and the query's hashes, which must outlive this."""
        cdef ByteSpan places = span(cache[0], PyBUF_WRITABLE)
        cdef ByteSpan words = span(cache[1], PyBUF_WRITABLE)
        cdef size_t i
        if words.size < 8 * FIRST_FILTER:
            raise_misfit()
        self.places, self.place_count = <uint32_t *>places.data, places.size // 4
        self.words, self.word_count = <uint64_t *>words.data, words.size // 8
        self.hashes, self.count = <uint64_t *>query.data, query.size // 8
        self.bits = <uint64_t *>reallocate(NULL, query.size)
        for i in range(self.count):
            self.bits[i] = filter_bits(self.hashes[i])
        return 0

    cdef int add(self, uint32_t id, size_t size) except -1 nogil:
        """Makes the set's filter from its members, if the cache has room for it."""
        cdef int shift = filter_shift(size)
        cdef size_t place = FIRST_FILTER + self.words[0], length = <size_t>1 << (64 - shift)
        cdef size_t seen = 0, at
        cdef ByteSpan members
        cdef uint64_t hash
        if place + length > self.word_count:
            return 0
        self.words[0] += length
        cdef bint more = self.seek(id, 0)
        while more:
            self.read(&members)
            for at in range(members.size // 8):
                hash = load64(members.data + 8 * at)
                self.words[place + (hash >> shift)] |= filter_bits(hash)
            seen += members.size // 8
            more = bound_at(&self.place) < LAST_KEY and self.step()
        if seen != size:
            raise_damaged("the members of a set do not add up")
        self.places[id] = place
        return 0

    cdef int rules_out(self, uint32_t id, size_t size, size_t need) except -1 nogil:
        """Returns whether the set's filter shows that it has fewer than `need` of the hashes."""
        # A query much longer than the set takes longer to test than the set to read.
        if id >= self.place_count or not size or self.count > 4 * size + 256:
            return False
        if self.places[id] == SEEN_ONCE:
            self.add(id, size)
        if self.places[id] < FIRST_FILTER:
            self.places[id] = SEEN_ONCE
            return False
        cdef const uint64_t *words = self.words + self.places[id]
        cdef int shift = filter_shift(size)
        cdef size_t possible = self.count, first = 0, i
        while first < self.count and possible >= need:
            for i in range(first, min(first + PROBES_PER_CHECK, self.count)):
                possible -= self.bits[i] & ~words[self.hashes[i] >> shift] != 0
            first += PROBES_PER_CHECK
        return possible < need


cdef int verify_promising(
    OverlapVerifier verifier, MemberFilters filters, ByteSpan query, ByteSpan candidates,
    int metric, TopK *best,
) except -1 nogil:
    """Verifies each candidate whose score could still get it among the best, and keeps it if so."""
    cdef ScoredId match
    cdef size_t need
    if candidates.size:
        verifier.begin(query)
    for match in (<ScoredId *>candidates.data)[: candidates.size // sizeof(ScoredId)]:
        if would_keep(best, &match):
            need = least_overlap(metric, score_to_beat(best), query.size // 8, match.size)
            if filters.rules_out(match.id, match.size, max(need, 1u)):
                continue
            match.overlap = verifier.overlap(match.id, match.size, need)
            match.score = score(metric, match.overlap, query.size // 8, match.size)
            if match.overlap and would_keep(best, &match):
                keep_match(best, match)
    return 0


def verify_bounded(Tree tree, uint8_t table, query, candidates, known, int metric, k,
                   double threshold, cache):
    """Returns the best `k` of the `known` matches and the candidates, best first and exact.

    A candidate's score is an upper bound, and it is not read if that cannot get it among the best.
    """
    cdef OverlapVerifier verifier = OverlapVerifier(tree, table)
    cdef MemberFilters filters = MemberFilters(tree, table)
    cdef ByteSpan hashes = span(query), bounded = span(candidates), exact = span(known)
    cdef TopK best = TopK(matches=NULL, count=0, room=0, k=k or REMOVED, threshold=threshold)
    cdef ByteBuffer found = ByteBuffer()
    cdef ScoredId match
    if cache is not None:
        filters.begin(cache, hashes)
    try:
        with nogil:
            for match in (<ScoredId *>exact.data)[: exact.size // sizeof(ScoredId)]:
                if would_keep(&best, &match):
                    keep_match(&best, match)
            verify_promising(verifier, filters, hashes, bounded, metric, &best)
            sort_best_first(best.matches, best.count)
            append_matches(found, &best)
        return matches_between(found, 0, best.count)
    finally:
        free(best.matches)
