# Candidates: ranks sets by what a count of keys says of their overlap, and verifies them in turn.
#
# These are the two steps of a search by bounds, which lshdb.search.bounded explains.
#
# Uses base: errors, memory, scores, sorting
# Uses storage: runs, tree
# Uses query: bounds, ranking, verifying, windows


def rank_candidates(tuple runs, Sizes sizes, tree, keys, size_t query_size, model, int metric, k,
                    double threshold, skip, allowed):
    """Returns the best `k` sets by the overlap that `model` gives for their count of the keys.

    A set's overlap in the result is that count. A `k` of None is no limit.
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
    return matches_between(found, 0, ranking.best.count)


cdef inline bint would_keep(const TopK *best, const ScoredId *match) noexcept nogil:
    """Returns whether a match is among the best so far, in whatever order the ids arrive."""
    if best.count == best.k:
        return is_worse(&best.matches[0], match)
    return match.score >= best.threshold


cdef inline size_t least_overlap(int metric, double value, double query, double size) noexcept nogil:
    """Returns the overlap, rounded down, with which a set of this size scores `value`."""
    if metric == CONTAINMENT:
        return <size_t>(value * query)
    if metric == COVERAGE:
        return <size_t>(value * size)
    if metric == JACCARD:
        return <size_t>(value * (query + size) / (1 + value))
    return <size_t>(value * sqrt(query * size) if metric == COSINE else min(value, query))


cdef int verify_promising(
    OverlapVerifier verifier, ByteSpan query, ByteSpan candidates, int metric, TopK *best
) except -1 nogil:
    """Verifies each candidate whose score could still get it among the best, and keeps it if so."""
    cdef ScoredId match
    cdef size_t need
    if candidates.size:
        verifier.begin(query)
    for match in (<ScoredId *>candidates.data)[: candidates.size // sizeof(ScoredId)]:
        if would_keep(best, &match):
            need = least_overlap(metric, score_to_beat(best), query.size // 8, match.size)
            match.overlap = verifier.overlap(match.id, match.size, need)
            match.score = score(metric, match.overlap, query.size // 8, match.size)
            if match.overlap and would_keep(best, &match):
                keep_match(best, match)
    return 0


def verify_bounded(Tree tree, uint8_t table, query, candidates, known, int metric, k,
                   double threshold):
    """Returns the best `k` of the `known` matches and the candidates, best first and exact.

    A candidate's score is an upper bound, and it is not read if that cannot get it among the best.
    """
    cdef OverlapVerifier verifier = OverlapVerifier(tree, table)
    cdef ByteSpan hashes = span(query), bounded = span(candidates), exact = span(known)
    cdef TopK best = TopK(matches=NULL, count=0, room=0, k=k or REMOVED, threshold=threshold)
    cdef ByteBuffer found = ByteBuffer()
    cdef ScoredId match
    try:
        with nogil:
            for match in (<ScoredId *>exact.data)[: exact.size // sizeof(ScoredId)]:
                if would_keep(&best, &match):
                    keep_match(&best, match)
            verify_promising(verifier, hashes, bounded, metric, &best)
            sort_best_first(best.matches, best.count)
            append_matches(found, &best)
        return matches_between(found, 0, best.count)
    finally:
        free(best.matches)
