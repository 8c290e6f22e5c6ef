"""Inputs that differ only by rounding, and runs that are listed twice.

Either would pass for information. A model would take the rounding for an input's whole range, and
the copy for proof that there is no noise.
"""

import numpy as np
import torch
from torch import Tensor

from torchgpd.runtime import as_array, has_values

# Numbers within this share of each other are one. Spreadsheets keep 15 digits.
_DOUBLE_ROUNDING = 1e-14
# Single precision has no digits to spare, so it gets only a few units in the last place.
_SINGLE_ROUNDING = 2 * torch.finfo(torch.float32).eps
_SINGLE_DIGITS = 7
# An input is set to levels, not varied freely, if each is used by this many runs on average.
_RUNS_PER_LEVEL = 2


def without_rounding(x: Tensor, runs: Tensor | None = None) -> Tensor:
    """``(n, d)`` points in which each level of an input is one number, as 0.3 for 0.1 + 0.2.

    With a model's ``runs``, the points take the levels that those have.
    """
    if not has_values(x) or not len(x):
        return x
    rounding = _DOUBLE_ROUNDING if x.dtype == torch.float64 else _SINGLE_ROUNDING
    given = as_array(x if runs is None else torch.cat([runs, x]))
    ordered = np.sort(given, axis=0)
    gaps = np.diff(ordered, axis=0)
    is_close = gaps <= _SINGLE_ROUNDING * np.abs(ordered[1:])
    has_few_levels = (1 + (~is_close).sum(0)) * _RUNS_PER_LEVEL <= len(given)
    suspects = np.flatnonzero((is_close & (gaps > 0)).any(0) & has_few_levels)
    if not len(suspects):
        return x
    merged = given.copy()
    for j in suspects:
        merged[:, j] = _merged(given[:, j], rounding)
    return x.new_tensor(merged[-len(x) :])


def _merged(column: np.ndarray, rounding: float) -> np.ndarray:
    """Each group of numbers that differ by rounding alone becomes the one that comes first."""
    distinct, first_rows, places = np.unique(column, return_index=True, return_inverse=True)
    is_same = np.diff(distinct) <= rounding * np.abs(distinct[1:])
    groups = np.split(np.arange(len(distinct)), 1 + np.flatnonzero(~is_same))
    levels = distinct.copy()
    for group in groups:
        ends = distinct[group[[0, -1]]]
        if ends[1] - ends[0] <= rounding * abs(ends[1]):  # Or it is a fine scale, far from zero.
            levels[group] = distinct[group[first_rows[group].argmin()]]

    # A short decimal and its single-precision form are one number too.
    originals = levels.copy()
    for level in np.unique(originals):
        single = float(np.float32(level))
        if single != level and float(f"{level:.{_SINGLE_DIGITS}g}") == level:
            either = (originals == level) | (originals == single)
            levels[either] = originals[either][first_rows[either].argmin()]
    is_discrete = len(np.unique(levels)) * _RUNS_PER_LEVEL <= len(column)
    return levels[places] if is_discrete else column


def first_copies(x: Tensor, table: Tensor) -> np.ndarray:
    """For each run, the first one with the same point and the same ``table`` row."""
    rows = np.arange(len(x))
    if not has_values(x) or len(np.unique(as_array(x[:, 0]))) == len(x):
        return rows
    both = np.nan_to_num(as_array(torch.cat([x, table], 1)), nan=np.inf)
    _, first_rows, places = np.unique(both, axis=0, return_index=True, return_inverse=True)
    return first_rows[places.ravel()]
