# A whole search of a band table: sketches the query, ranks the candidates, and verifies them.
#
# Uses base: errors, memory, scores, sorting, vector
# Uses sketch: bands
# Uses storage: runs, tree
# Uses query: bounds, ranking, verifying, windows

cdef double SET_ELEMENTS = layout.SET_ELEMENTS


cdef void bound_sizes(ScoreModel *scorer, double threshold) noexcept nogil:
    """To those of a set that reaches the threshold, rounded outwards."""
    cdef double ratio = threshold * threshold if scorer.metric == COSINE else threshold
    scorer.smallest, scorer.largest = 0, <size_t>SET_ELEMENTS
    if scorer.metric == OVERLAP:
        scorer.smallest = <size_t>min(threshold, SET_ELEMENTS)
        return
    if scorer.metric != COVERAGE:
        scorer.smallest = <size_t>(ratio * scorer.query)
    if scorer.metric != CONTAINMENT and ratio * SET_ELEMENTS > scorer.query:
        scorer.largest = <size_t>ceil(scorer.query / ratio)


@cython.final
cdef class BandSearcher:
    """The scratch memory of one thread's queries. The fields are those of `layout.BandSearch`."""

    cdef Ranker ranking
    cdef OverlapVerifier verifier
    cdef Allocation room
    cdef ByteSpan functions
    cdef BandShape bands
    cdef ScoreModel scorer
    cdef double threshold, candidate_cost, member_cost, allowance, element_allowance
    cdef size_t k, most

    def __dealloc__(self):
        free(self.room.data)

    cdef int find_candidates(self, ByteSpan hashes) except -1 nogil:
        cdef const uint32_t *slopes = <uint32_t *>self.functions.data
        cdef size_t length = self.functions.size // 12, needed = self.bands.rows * self.bands.count
        cdef uint32_t *signature = <uint32_t *>reserve(&self.room, 8 * needed + band_room(self.bands))
        cdef uint64_t *keys = <uint64_t *>signature + needed
        loops.minima(slopes, slopes + length, needed, <uint64_t *>hashes.data, hashes.size // 8, signature)
        cdef size_t count = find_band_keys(NULL, signature, self.bands, 0, keys)
        cdef RankQuery query = RankQuery(ByteSpan(<uint8_t *>keys, 8 * count), False, NULL, 0, self.scorer)
        query.scorer.query = hashes.size // 8
        bound_sizes(&query.scorer, self.threshold)
        return run_query(self.ranking, &query)

    cdef int run(self, ByteSpan hashes) except -1 nogil:
        """Leaves its answer in the ranking's `best`, and returns whether that is verified."""
        cdef TopK *found = &self.ranking.best
        cdef size_t members = 0, i
        self.find_candidates(hashes)
        for i in range(found.count):
            members += found.matches[i].size
        if found.count > self.most or (
            found.count * self.candidate_cost + members * self.member_cost
            > self.allowance + hashes.size // 8 * self.element_allowance
        ):
            return False
        i = self.verifier.verify(hashes, found.matches, found.count, self.scorer.metric, self.threshold)
        found.count = min(i, self.k)
        return True


cdef struct BandQuery:
    ByteSpan hashes
    size_t end
    bint verified


def search_bands(tuple runs, Sizes sizes, Tree tree not None, uint8_t members, list queries,
                 search, skip, allowed):
    cdef BandSearcher it = BandSearcher.__new__(BandSearcher)
    cdef ScoreModel *scorer = &it.scorer
    (functions, rows, bands, scorer.padding, scorer.least, shares, scorer.metric, it.threshold, k, kept,
     most, it.candidate_cost, it.member_cost, it.allowance, it.element_allowance) = search
    it.functions, scorer.shares, it.k, it.most = span(functions), <double *>span(shares).data, k or REMOVED, most or REMOVED
    it.bands = checked_band_shape(it.functions.size // 12, rows, bands, 0)
    if span(shares).size <= 8 * it.bands.count or not scorer.least:
        raise_misfit()
    it.ranking = Ranker.__new__(Ranker, runs, sizes, tree, scorer.metric, kept, 0.0, skip, True, allowed)
    it.verifier = OverlapVerifier.__new__(OverlapVerifier, tree, members)

    cdef size_t count = len(queries), i
    cdef ByteBuffer memory = ByteBuffer.__new__(ByteBuffer), found = ByteBuffer.__new__(ByteBuffer)
    cdef BandQuery *batch = <BandQuery *>memory.extend(count * sizeof(BandQuery))
    for i in range(count):
        batch[i].hashes = span(queries[i])
    with nogil:
        for i in range(count):
            batch[i].verified = it.run(batch[i].hashes)
            batch[i].end = append_matches(found, &it.ranking.best)
    return [
        (matches_between(found, batch[i - 1].end if i else 0, batch[i].end), batch[i].verified)
        for i in range(count)
    ]
