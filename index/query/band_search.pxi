# A whole search of a band table: sketches the query, ranks the candidates, and verifies them.
#
# Uses base: errors, memory, scores, sorting
# Uses sketch: bands, signatures
# Uses storage: runs, tree
# Uses query: bounds, ranking, verifying, windows


@cython.final
cdef class BandSearcher:
    """Runs the queries of one `layout.BandSearch`, whose fields it holds. For one thread."""

    cdef Ranker ranking
    cdef OverlapVerifier verifier
    cdef Allocation room
    cdef FamilyView family
    cdef BandShape bands
    cdef ScoreModel scorer
    cdef double threshold, candidate_cost, member_cost, allowance, element_allowance
    cdef size_t k, most

    def __dealloc__(self):
        free(self.room.data)

    cdef object configure(self, search):
        """Takes the fields of a `BandSearch`, and returns its limit on ranked candidates."""
        (
            functions, rows, bands, self.scorer.padding, self.scorer.least, shares,
            self.scorer.metric, self.threshold, k, most_ranked, most_verified,
            self.candidate_cost, self.member_cost, self.allowance, self.element_allowance,
        ) = search
        self.k, self.most = k or REMOVED, most_verified or REMOVED  # no index has REMOVED sets
        self.family = open_family(functions)
        self.bands = checked_band_shape(self.family.length, rows, bands, 0)
        self.family.length = self.bands.rows * self.bands.count  # the bands read no further rows
        self.scorer.shares = <double *>span(shares).data
        if span(shares).size <= 8 * self.bands.count or not self.scorer.least:
            raise_misfit()
        return most_ranked

    cdef int find_candidates(self, ByteSpan hashes) except -1 nogil:
        """Leaves in `ranking.best` the sets whose bands collide with the query's, by estimate."""
        cdef size_t length = self.family.length
        cdef uint32_t *signature = <uint32_t *>reserve(
            &self.room, 8 * length + band_room(self.bands)
        )
        cdef uint64_t *keys = <uint64_t *>signature + length
        write_signature(self.family, <uint64_t *>hashes.data, hashes.size // 8, signature)
        cdef size_t count = find_band_keys(NULL, signature, self.bands, 0, keys)
        cdef RankQuery query = RankQuery(
            ByteSpan(<uint8_t *>keys, 8 * count), False, NULL, 0, self.scorer
        )
        query.scorer.query = hashes.size // 8
        bound_sizes(&query.scorer, self.threshold)
        return run_query(self.ranking, &query)

    cdef int run(self, ByteSpan hashes) except -1 nogil:
        """Leaves a query's answer in `ranking.best`, and returns whether that is verified.

        The candidates are left unverified if they are too many, or would cost more than is allowed.
        """
        cdef TopK *found = &self.ranking.best
        cdef size_t members = 0, verified, i
        self.find_candidates(hashes)
        for i in range(found.count):
            members += found.matches[i].size
        if found.count > self.most or (
            found.count * self.candidate_cost + members * self.member_cost
            > self.allowance + hashes.size // 8 * self.element_allowance
        ):
            return False
        verified = self.verifier.verify(
            hashes, found.matches, found.count, self.scorer.metric, self.threshold
        )
        found.count = min(verified, self.k)
        return True


cdef struct BandQuery:
    # One query of a batch: its hashes, where its matches end among all, and whether they are exact.
    ByteSpan hashes
    size_t end
    bint verified


def search_bands(tuple runs, Sizes sizes, Tree tree not None, uint8_t members, list queries,
                 search, skip, allowed):
    """Returns for each query its exact matches and True, or else its candidates and False.

    The latter is when verifying would cost more than `search` allows. A candidate's overlap is its
    number of collisions, and its score an estimate. `members` is the table of chunks.
    """
    cdef BandSearcher searcher = BandSearcher.__new__(BandSearcher)
    most_candidates = searcher.configure(search)
    searcher.ranking = Ranker.__new__(
        Ranker, runs, sizes, tree, searcher.scorer.metric, most_candidates, 0.0, skip, True, allowed
    )
    searcher.verifier = OverlapVerifier.__new__(OverlapVerifier, tree, members)

    cdef size_t count = len(queries), i
    cdef ByteBuffer memory = ByteBuffer.__new__(ByteBuffer), found = ByteBuffer.__new__(ByteBuffer)
    cdef BandQuery *batch = <BandQuery *>memory.extend(count * sizeof(BandQuery))
    for i in range(count):
        batch[i].hashes = span(queries[i])
    with nogil:
        for i in range(count):
            batch[i].verified = searcher.run(batch[i].hashes)
            batch[i].end = append_matches(found, &searcher.ranking.best)
    return [
        (matches_between(found, batch[i - 1].end if i else 0, batch[i].end), batch[i].verified)
        for i in range(count)
    ]
