"""L2-ALSH and Sign-ALSH, by equations 14 to 18 of the asymmetric paper.

Each returns k hash codes for every data set and every query.
"""

import numpy as np


def l2_alsh(sets, queries, k, seed, m=3, bound=0.83, width=2.5):
    random = np.random.default_rng(seed)
    projected = _project(sets, queries, k, random, bound, m, lambda powers: powers, filler=0.5)
    offsets = random.uniform(0, width, k).astype(np.float32)
    return [np.floor((side + offsets) / width).astype(np.int8) for side in projected]


def sign_alsh(sets, queries, k, seed, m=2, bound=0.75):
    random = np.random.default_rng(seed)
    projected = _project(sets, queries, k, random, bound, m, lambda powers: 0.5 - powers, filler=0)
    return [side > 0 for side in projected]


def _project(sets, queries, k, random, bound, m, of_norm, filler):
    """Scale to norms of at most `bound`, append 2m coordinates, and project on k Gaussians."""
    sizes = [np.diff(side.indptr) for side in (sets, queries)]
    scale = float(bound / np.sqrt(max(side.max() for side in sizes)))
    directions = random.standard_normal((sets.shape[1], k), np.float32)
    tail = random.standard_normal((2 * m, k), np.float32)
    own = [of_norm((side[:, None] * scale**2) ** 2.0 ** np.arange(m)) for side in sizes]
    appended = (
        np.hstack((own[0], np.full_like(own[0], filler))),
        np.hstack((np.full_like(own[1], filler), own[1])),
    )
    return [
        side @ directions * scale + extra.astype(np.float32) @ tail
        for side, extra in zip((sets, queries), appended, strict=True)
    ]
