"""The standard profiles and their derivatives, on a tile of squared distances, in Triton.

A Python float is a float32 to Triton. So the only literals here are exact in float32, and every
other number comes from :func:`profile_table`.
"""

from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpd.kernels.backends import interface
from torchgpd.kernels.backends.interface import Family

GAUSSIAN = tl.constexpr(interface.GAUSSIAN)
MATERN = tl.constexpr(interface.MATERN)
RATIONAL = tl.constexpr(interface.RATIONAL)

# A smoother Matérn is not yet negligible where exp(-u) leaves float32, so it works in float64.
_MAX_FLOAT32_SMOOTHNESS = 10

# The places in a table.
_TINY = tl.constexpr(0)  # The least normal float.
_ORIGIN = tl.constexpr(1)  # Up to this squared distance, two points coincide.
_SMOOTHNESS = tl.constexpr(2)
_ROW_LENGTH = tl.constexpr(3)
_ROWS = tl.constexpr(4)  # From here on, the rows of Family.table.


@cache
def profile_table(family: Family, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The profile's constants, for points of this dtype. The profile works in the table's own."""
    smoothness = family.smoothness if family.kind == interface.MATERN else 0
    working = torch.float64 if smoothness > _MAX_FLOAT32_SMOOTHNESS else dtype
    rows = family.table[: interface.ORDERS]
    head = [torch.finfo(working).tiny, torch.finfo(dtype).eps ** 2, smoothness, rows.shape[1]]
    return torch.tensor(head + rows.flatten().tolist(), dtype=working, device=device)


@triton.jit
def derivatives(s, table, alpha, KIND: tl.constexpr, ORDER: tl.constexpr):
    """The profile and its first three derivatives. Those above ``ORDER`` may be left at zero."""
    if KIND == GAUSSIAN:
        f0 = tl.exp(-0.5 * s)
        f1 = -0.5 * f0
        f2 = 0.25 * f0
        f3 = -0.125 * f0
    elif KIND == RATIONAL:
        ratio, reciprocal, logarithm = _rational_parts(s, table, alpha)
        f0 = tl.exp(-alpha * logarithm)
        f1 = -0.5 * f0 * reciprocal
        f2 = -(alpha + 1) / (2 * alpha) * f1 * reciprocal
        f3 = -(alpha + 2) / (2 * alpha) * f2 * reciprocal
    else:
        f0, f1, f2, f3 = _matern(s, table, ORDER)
    return f0, f1, f2, f3


@triton.jit
def through_alpha(s, table, alpha, part0, part1, part2):
    """The derivative in ``α`` of three multiples of a rational quadratic's f, f' and f''."""
    ratio, reciprocal, logarithm = _rational_parts(s, table, alpha)
    share = ratio * reciprocal
    in_power = (part0 + part1 + part2) * (share - logarithm) + (part1 + 2 * part2) * share / alpha
    return in_power - part2 / (alpha * (alpha + 1))


@triton.jit
def _rational_parts(s, table, alpha):
    """``r = s / 2α``, ``1 / (1 + r)`` and ``log(1 + r)``."""
    huge = 1 / tl.load(table + _TINY)  # It stands for an infinite distance.
    ratio = s * (0.5 / alpha)
    ratio = tl.where(ratio > huge, huge, ratio)
    whole = 1 + ratio
    reciprocal = 1 / whole
    # The last term makes up for the rounding of 1 + r.
    return ratio, reciprocal, tl.log(whole) + (ratio - (whole - 1)) * reciprocal


@triton.jit
def _matern(s, table, ORDER: tl.constexpr):
    smoothness = tl.load(table + _SMOOTHNESS)
    underflow = -tl.log(tl.load(table + _TINY))
    u = tl.sqrt((2 * smoothness + 1) * s.to(smoothness.dtype))
    far = u > underflow
    u = tl.where(far, underflow, u)  # Or the polynomial could overflow.
    decay = tl.where(far, 0, tl.exp(-u))
    # An order that is infinite at the origin counts as 0 there, as in formulas.Profile.
    coincide = s <= tl.load(table + _ORIGIN)
    reciprocal = tl.where(coincide, 0, 1 / tl.where(coincide, 1, u))

    f0 = _matern_order(u, decay, reciprocal, table, 0).to(s.dtype)
    f1 = tl.full(s.shape, 0, s.dtype)
    f2 = f1
    f3 = f1
    if ORDER >= 1:
        f1 = _matern_order(u, decay, reciprocal, table, 1).to(s.dtype)
    if ORDER >= 2:
        f2 = _matern_order(u, decay, reciprocal, table, 2).to(s.dtype)
    if ORDER >= 3:
        f3 = _matern_order(u, decay, reciprocal, table, 3).to(s.dtype)
    return f0, f1, f2, f3


@triton.jit
def _matern_order(u, decay, reciprocal, table, ORDER: tl.constexpr):
    """One derivative, as ``Family`` describes it. One compilation serves every smoothness."""
    row = table + _ROWS + ORDER * tl.load(table + _ROW_LENGTH).to(tl.int32)
    polynomial = tl.full(u.shape, 0, u.dtype)
    for term in range(tl.load(row).to(tl.int32)):
        polynomial = polynomial * u + tl.load(row + 1 + term)
    for _ in range(2 * (ORDER - tl.load(table + _SMOOTHNESS).to(tl.int32)) - 1):
        polynomial *= reciprocal
    return polynomial * decay
