"""Hessians against gradients, by the trapezoid rule between neighbouring runs.

A fit cannot be left to show a wrong sign or factor: it may blame the gradients, and say nothing.
"""

import numpy as np
import scipy

from torchgpd.gp import Observations
from torchgpd.gp.functionals import SecondPartials
from torchgpd.runtime import as_array, as_arrays

_NEIGHBOURS = 2  # Of each run. One gives too few pairs, and the third is too far for the rule.
_MIN_PAIRS = 7  # Fewer could agree by chance.
_MAJORITY = 0.8  # Of the pairs; the rule fails on a few even where all is well.
_MAX_MISFIT = 0.25  # Of a pair's change in gradient, for one factor to explain it.
_WRONG_FACTOR = 1.6  # Short of the 2 of a Taylor coefficient, and beyond the rule's own error.
_RESOLVED_FACTOR = 1.2  # The same rule must link values and gradients this well.


def suspect_hessians(data: Observations) -> str | None:
    """If they are all that was observed, or contradict the gradients."""
    blocks = [block for block in data.other_blocks if block.targets.isfinite().any()]
    own = [block for block in blocks if isinstance(block.functional, SecondPartials)]
    if not own:
        return None
    if not data.dims and not data.has_any_value and len(own) == len(blocks):
        return (
            "Second derivatives alone leave the function's slope open, so its values and gradients "
            "are only guesses. Give the gradient at one run or more."
        )
    factor = _wrong_factor(data, as_array(own[0].targets))
    if factor is None:
        return None
    return (
        "The second derivatives contradict the gradients, which suggest multiplying them by about "
        f"{factor:.2g}. Check their sign and their units."
    )


def _wrong_factor(data: Observations, triangles: np.ndarray) -> float | None:
    """What would make the Hessians match the changes in the gradients, if it is clearly not 1."""
    x, table, spans = as_arrays(data.x, data.table, data.spans[1:])
    has_both = np.isfinite(table[:, 1:]).any(1) & np.isfinite(triangles).any(1)
    if has_both.sum() <= _NEIGHBOURS:
        return None
    x = x[has_both] / spans
    values = table[has_both, 0]
    gradients = table[has_both, 1:] * spans
    hessians = _symmetric(triangles[has_both], len(spans)) * np.outer(spans, spans)

    i, j = _neighbouring_pairs(x)
    steps = x[j] - x[i]
    if not _is_resolved(values[j] - values[i], ((gradients[i] + gradients[j]) / 2 * steps).sum(1)):
        return None
    changes = gradients[j] - gradients[i]
    expected = ((hessians[i] + hessians[j]) / 2 * steps[:, None]).sum(2)
    is_known = np.isfinite(changes + expected)
    changes = np.where(is_known, changes, 0)
    expected = np.where(is_known, expected, 0)
    is_informative = expected.any(1) & changes.any(1)
    return _common_factor(changes[is_informative], expected[is_informative])


def _common_factor(changes: np.ndarray, expected: np.ndarray) -> float | None:
    """From the pairs' ``expected`` changes to their actual ones, if it is clearly not 1."""
    if len(changes) < _MIN_PAIRS:
        return None
    factors = (changes * expected).sum(1) / (expected**2).sum(1)
    factor = float(np.median(factors))
    if factor < 0:
        return factor if (factors < 0).mean() >= _MAJORITY else None
    misfits = np.linalg.norm(changes - factor * expected, axis=1) / np.linalg.norm(changes, axis=1)
    is_common = (misfits < _MAX_MISFIT).mean() >= _MAJORITY
    return factor if is_common and not 1 / _WRONG_FACTOR < factor < _WRONG_FACTOR else None


def _is_resolved(rises: np.ndarray, expected: np.ndarray) -> bool:
    """False if the values show that the runs are too far apart for the rule."""
    is_known = np.isfinite(rises + expected) & (expected != 0)
    if not is_known.any():
        return True
    factor = np.median(rises[is_known] / expected[is_known])
    return bool(1 / _RESOLVED_FACTOR < factor < _RESOLVED_FACTOR)


def _symmetric(triangles: np.ndarray, d: int) -> np.ndarray:
    rows, columns = np.triu_indices(d)
    matrices = np.empty((len(triangles), d, d))
    matrices[:, rows, columns] = triangles
    matrices[:, columns, rows] = triangles
    return matrices


def _neighbouring_pairs(x: np.ndarray) -> np.ndarray:
    """``(2, pairs)`` rows, with each pair once."""
    nearest = scipy.spatial.KDTree(x).query(x, k=1 + _NEIGHBOURS)[1]
    rows = np.repeat(np.arange(len(x)), 1 + _NEIGHBOURS)
    pairs = np.unique(np.sort([rows, nearest.ravel()], axis=0), axis=1)
    return pairs[:, pairs[0] != pairs[1]]
