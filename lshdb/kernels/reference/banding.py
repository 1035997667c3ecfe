"""Searching a band table: sketching the query, ranking its candidates, and verifying them."""

from lshdb.kernels.layout import BandSearch, Bitmap, Flags, Hashes, Matches, OverlapModel
from lshdb.kernels.reference.candidates import rank_candidates
from lshdb.kernels.reference.ranking import Run, Sizes
from lshdb.kernels.reference.signatures import band_keys, signature
from lshdb.kernels.reference.tree import Tree
from lshdb.kernels.reference.verifying import verify


def search_bands(
    runs: tuple[Run, ...],
    sizes: Sizes,
    tree: Tree,
    members: int,
    queries: list[Hashes],
    search: BandSearch,
    skip: Flags | None,
    allowed: Bitmap | None,
) -> list[tuple[Matches, bool]]:
    """Searches a band table, and returns for each query its matches and whether they are exact.

    If verifying the candidates costs no more than `search` allows, the result is their exact
    matches, best first, and True. Otherwise it is the candidates and False: their overlap is their
    number of collisions, and they are scored and sorted by the estimate that this gives.

    runs: the runs of the band table.
    members: the number of the members table, against which `verify` measures the candidates.
    queries: the sorted, distinct element hashes of each query.
    sizes, tree, skip, allowed: as for `rank`.
    """
    model = OverlapModel(search.shares, search.padding, search.least, bounds=False)
    metric, threshold, results = search.metric, search.threshold, []
    for query in queries:
        minima = signature(search.functions, query)
        keys = band_keys(search.functions, minima, search.rows, search.bands, 0)
        found = rank_candidates(
            runs,
            sizes,
            tree,
            keys,
            len(query),
            model,
            metric,
            search.kept,
            threshold,
            skip,
            allowed,
        )
        assert found is not None  # as the model gives no bounds
        cost = len(found) * search.candidate_cost + int(found["size"].sum()) * search.member_cost
        cheap = cost <= search.allowance + len(query) * search.element_allowance
        verified = cheap and (not search.most or len(found) <= search.most)
        if verified:
            found = verify(tree, members, query, found, metric, threshold)[: search.k]
        results.append((found, verified))
    return results
