"""The peaks of a curve, wherever they lie between the frequencies that were asked for."""

from collections.abc import Callable

import numpy as np

_ZOOMS, _POINTS = 7, 9  # each keeps a quarter of the interval, so a peak's height is right to about 1e-9
_PROMINENCE = 1.01  # a peak stands this far above the valleys beside it; the promise on each value is 1%


def find_maxima(magnitude: Callable[[np.ndarray], np.ndarray], landmarks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of the curve's highest point and of its resonances, and which of them are resonances.

    The `landmarks` rise, and are so close that every peak shows in them.
    """
    values = magnitude(landmarks)
    around = np.r_[-np.inf, values, -np.inf]
    tops = np.flatnonzero((values > around[:-2]) & (values >= around[2:]))
    resonant = np.fromiter((_stands_out(values, top) for top in tops.tolist()), np.bool_)
    kept = resonant | (values[tops] * _PROMINENCE >= values.max())
    tops, resonant, rows = tops[kept], resonant[kept], np.arange(kept.sum())
    best, low, high = (landmarks[(tops + side).clip(0, len(values) - 1)] for side in (0, -1, 1))
    for _ in range(_ZOOMS):
        grid = np.c_[
            np.linspace(low, best, _POINTS // 2, endpoint=False).T, np.linspace(best, high, _POINTS // 2 + 1).T
        ]
        heights = magnitude(grid.ravel()).reshape(grid.shape)
        k = np.where(heights[:, _POINTS // 2] >= heights.max(axis=1), _POINTS // 2, heights.argmax(axis=1))
        best, low, high = (grid[rows, (k + side).clip(0, _POINTS - 1)] for side in (0, -1, 1))
    kept = resonant | (rows == heights.max(axis=1).argmax()) if len(rows) else resonant
    return best[kept], resonant[kept]


def _stands_out(values: np.ndarray, top: int) -> bool:
    """Whether the curve falls on each side before it rises past this point, or ends."""
    for side in (values[top::-1], values[top:]):
        higher = np.flatnonzero(side > values[top])
        if side[: higher[0] if len(higher) else None].min() * _PROMINENCE >= values[top]:
            return False
    return True
