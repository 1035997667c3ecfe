"""From the chance that one hash value matches to the cost and the shape of an LSH table."""

import math

from lshdb.errors import InvalidValueError
from lshdb.limits import checked_float
from lshdb.sketch.arguments import valid_k
from lshdb.sketch.family import band_recall


def rho(near: float, far: float) -> float:
    """Returns ρ = log(near) / log(far): a search of n sets costs about n^ρ.

    `near` and `far` are the chances that one value matches for a wanted and an unwanted set.
    """
    near, far = checked_float("near", near, 1), checked_float("far", far, 1)
    if not 0 < far < near:
        raise InvalidValueError(f"rho needs 0 < far < near, not far = {far} and near = {near}")
    return abs(math.log(near) / math.log(far))


def choose_bands(probability: float, recall: float, k: int = 128) -> tuple[int, int]:
    """Returns the (rows, count) of bands, the papers' (K, L), that reach `recall` with k values.

    `probability` is the chance that one value matches at the threshold: for `MinHasher`, the
    Jaccard threshold itself. The choice has the most rows, which lets the fewest unlike sets
    through, and then the fewest bands. If no choice reaches the recall, it raises an error.
    """
    probability, recall = (
        checked_float("probability", probability, 1),
        checked_float("recall", recall, 1),
    )
    if recall == 1 and probability < 1:
        raise InvalidValueError("no bands reach a recall of 1; ask for 0.999, say")
    for rows in range(valid_k(k), 0, -1):
        if band_recall(probability, rows, k // rows) >= recall:
            counts = range(1, k // rows + 1)
            return rows, next(n for n in counts if band_recall(probability, rows, n) >= recall)
    raise InvalidValueError(
        f"k = {k} values reach a recall of {band_recall(probability, 1, k):.3g} at most when one "
        f"matches with probability {probability:.3g}; raise k or ask for less than {recall}"
    )
