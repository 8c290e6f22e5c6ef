"""Inputs that differ only by rounding, and runs that are listed twice.

Either would pass for information. A model would take the rounding for an input's whole range, and
the copy for proof that there is no noise.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.spatial import KDTree
from torch import Tensor

from torchgpd.runtime import as_array, has_values

# Numbers within this share of each other are one, as when either was printed to 12 digits.
_DOUBLE_ROUNDING = 1e-11
# Whole numbers, such as clock ticks, differ on purpose in all but their last digit or two.
_WHOLE_ROUNDING = 1e-14
# Single precision has no digits to spare, so it gets only a few units in the last place.
_SINGLE_ROUNDING = 2 * torch.finfo(torch.float32).eps
# A single-precision number that takes more digits than this was not typed by anyone.
_TYPED_DIGITS = 12
# What is left of a difference that should be zero, as 0.1 + 0.2 - 0.3, is this small and short.
_RESIDUE_SIZE = 1e-12
_RESIDUE_BITS = 8
# An input is set to levels, not varied freely, if each is used by this many runs on average.
_RUNS_PER_LEVEL = 2
# The digits to which a copy may have been printed. With fewer, distinct runs could pass for copies.
_PRINTED_DIGITS = range(5, 16)
_COARSEST_ROUNDING = 1e-4  # Of an input's size: what the fewest of those digits can lose.


def without_rounding(x: Tensor, runs: Tensor | None = None) -> Tensor:
    """``(n, d)`` points in which each level of an input is one number, as 0.3 for 0.1 + 0.2.

    With a model's ``runs``, the points take the levels that those have.
    """
    if not has_values(x) or not len(x):
        return x
    given = as_array(x if runs is None else torch.cat([runs, x]))
    ordered = np.sort(given, axis=0)
    gaps = np.diff(ordered, axis=0)
    is_close = gaps <= _SINGLE_ROUNDING * np.abs(ordered[1:])
    has_few_levels = (1 + (~is_close).sum(0)) * _RUNS_PER_LEVEL <= len(given)
    suspects = np.flatnonzero((is_close & (gaps > 0)).any(0) & has_few_levels)
    is_zero = _holds_residues_alone(given)
    if not len(suspects) and not is_zero.any():
        return x
    merged = np.where(is_zero, 0.0, given)
    for j in suspects:
        merged[:, j] = _merged(merged[:, j], is_single=x.dtype != torch.float64)
    return x.new_tensor(merged[-len(x) :])


def _holds_residues_alone(x: Array) -> Array:
    """Which columns hold nothing but zeros and residues. A tiny measurement has more bits."""
    sizes = np.abs(x).max(0)
    is_tiny = (sizes > 0) & (sizes < _RESIDUE_SIZE)
    if not is_tiny.any():
        return is_tiny
    leading_bits = np.frexp(x)[0] * 2**_RESIDUE_BITS
    return is_tiny & (leading_bits % 1 == 0).all(0)


def _merged(column: Array, is_single: bool) -> Array:
    """Each group of numbers that differ by rounding alone becomes the one that comes first."""
    distinct, first_rows, places = np.unique(column, return_index=True, return_inverse=True)
    rounding = _WHOLE_ROUNDING if (distinct % 1 == 0).all() else _DOUBLE_ROUNDING
    if is_single:
        rounding = _SINGLE_ROUNDING
    is_same = np.diff(distinct) <= rounding * np.abs(distinct[1:])
    levels = distinct.copy()
    for group in np.split(np.arange(len(distinct)), 1 + np.flatnonzero(~is_same)):
        lowest, highest = distinct[group[[0, -1]]]
        if highest - lowest <= rounding * abs(highest):  # Or it is a fine scale, far from zero.
            levels[group] = distinct[group[first_rows[group].argmin()]]

    # A number and its single-precision form are one too.
    before = levels.copy()
    for level in np.unique(before):
        single = float(np.float32(level))
        if single != level and float(f"{single:.{_TYPED_DIGITS}g}") != single:
            either = (before == level) | (before == single)
            levels[either] = before[either][first_rows[either].argmin()]
    is_discrete = len(np.unique(levels)) * _RUNS_PER_LEVEL <= len(column)
    return levels[places] if is_discrete else column


def first_copies(x: Tensor, table: Tensor) -> Array:
    """For each run, the one that it copies, or else itself.

    A copy has that run's point and ``table`` row: exactly, or rounded all in one way.
    """
    originals = np.arange(len(x))
    if not has_values(x) or len(x) < 2:
        return originals
    points = as_array(x)
    sizes = np.abs(points).max(0)
    scaled = points / np.where(sizes > 0, sizes, 1)
    if (np.diff(np.sort(scaled, axis=0), axis=0).min(0) > _COARSEST_ROUNDING).any():
        return originals  # One input alone tells all the runs apart.
    gaps = KDTree(scaled).query(scaled, k=[2], p=np.inf, distance_upper_bound=_COARSEST_ROUNDING)[0]
    crowded = np.flatnonzero(np.isfinite(gaps[:, 0]))
    if len(crowded):
        rows = np.hstack([points, as_array(table)])[crowded]
        originals[crowded] = crowded[_originals(rows, scaled[crowded])]
    return originals


def _originals(rows: Array, scaled: Array) -> Array:
    """:func:`first_copies` of rows that start with their points, which are also given scaled."""
    rows = _comparable(rows)
    first: dict[bytes, int] = {}
    originals = np.array([first.setdefault(row.tobytes(), run) for run, row in enumerate(rows)])
    sums = rows.sum(1, where=np.isfinite(rows))
    for rounded in map(_comparable, _copies(rows, d=scaled.shape[1])):
        may_match = np.isin(rounded.sum(1, where=np.isfinite(rounded)), sums)
        for run in np.flatnonzero(may_match & (rounded != rows).any(1)):
            copy = first.get(rounded[run].tobytes())
            if copy is None or originals[copy] == originals[run]:
                continue
            # In tiny units, rounding to a fixed decimal place would make distinct points one.
            if np.abs(scaled[run] - scaled[copy]).max() <= _COARSEST_ROUNDING:
                originals[originals == originals[copy]] = originals[run]
    return originals


def _comparable(rows: Array) -> Array:
    """With one pattern of bits for what is missing, and one for zero."""
    return np.ascontiguousarray(np.where(np.isnan(rows), np.inf, rows) + 0.0)


def _copies(rows: Array, d: int) -> Iterator[Array]:
    """Each rounding, also with the ``d`` inputs as they are, as those may have been merged."""
    for rounded in _roundings(rows):
        yield rounded
        yield np.hstack([rows[:, :d], rounded[:, d:]])


def _roundings(rows: Array) -> Iterator[Array]:
    """In single precision, and printed to so many decimals or so many significant digits."""
    with np.errstate(all="ignore"):
        single = rows.astype(np.float32).astype(np.float64)
        exponents = np.floor(np.log10(np.abs(np.where(np.isfinite(rows) & (rows != 0), rows, 1))))
    yield single
    for digits in _PRINTED_DIGITS:
        yield rows.round(digits)
        places = digits - 1 - exponents
        # Powers of ten from 1 up are exact, so this gives what reading the printed number would.
        above = 10.0 ** places.clip(0, 300)
        below = 10.0 ** (-places).clip(0, 300)
        yield (rows * above / below).round() / above * below
