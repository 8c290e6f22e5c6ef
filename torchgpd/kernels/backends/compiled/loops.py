"""A radial kernel's covariances, backward passes and products, each in one pass over the pairs.

They are in one file as Numba renews a cached function only when its own file changes.

Every loop works on the rows ``start:stop`` of the points ``x1``, ``(n, d)``, against ``x2``, which
is transposed to ``(d, m)`` and padded to a multiple of ``LANES`` points. ``theta`` holds the ``d``
weights, the amplitude and the profile's shape parameter. Partials are in the first inputs, as many
as the matrix has room for. The formulas are those of ``functions/radial_fused.py``.
"""

import math

import numba.extending
import numpy as np
from numpy import ndarray as Array

from torchgpd.kernels.backends.compiled.family import (
    ALL,
    GAUSSIAN,
    LANES,
    LOWER,
    MATERN,
    MIRRORED,
    ORDERS,
    RATIONAL,
)
from torchgpd.kernels.backends.compiled.jit import jit

_CHUNK = 256  # The pairs of a row that are held at once, within the first-level cache.
_BAND = 32  # The rows whose mirror image is taken at once.
_ROUNDER = 1.5 * 2**52  # Adding it leaves the nearest whole number in a float's last bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # Its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(12, 0, -2))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_UNDERFLOW, _ORIGIN = 708.0, np.finfo(np.float64).eps ** 2


@jit()
def _decay(u: float) -> float:
    """``exp(-u)`` for ``u ≥ 0``. Unlike the C library's, it vectorises."""
    shifted = _ROUNDER - u * (1 / math.log(2))
    halvings = shifted - _ROUNDER
    rest, even, odd = -u - halvings * _LN2_HIGH - halvings * _LN2_LOW, 0.0, 0.0
    for of_even, of_odd in _EXP_SERIES:  # Two chains, as a processor can follow both at once.
        even, odd = even * (rest * rest) + of_even, odd * (rest * rest) + of_odd
    series = 1 + (rest + rest * rest * (even + rest * odd))
    power_of_two = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if u >= _UNDERFLOW else series * power_of_two


@jit()
def _log1p(r: float) -> float:
    """For ``r ≥ 0``, likewise."""
    whole = 1.0 + r
    bits = np.float64(whole).view(np.int64)
    exponent = np.int64(np.uint64(bits - _ROOT_HALF_BITS) >> np.uint64(52))
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    z, series = (near_one - 1) / (near_one + 1), 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (z * z) + coefficient
    doublings = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    return doublings * math.log(2) + (z * series + (r - (whole - 1)) / whole)


@jit()
def _profile(
    family: Array, theta: Array, x1: Array, x2: Array, i: int, first: int, count: int, f: Array
) -> None:
    """For point ``i`` and ``count`` of the others, ``f[k]`` becomes the derivative of order ``k``.

    The last two rows of ``f`` are room to work in. The amplitude is left out. It goes on into
    the padding of ``x2``, as a vectorised loop is slow to end anywhere else.
    """
    orders, s, u, count = len(f) - 2, f[-2], f[-1], -(-count // LANES) * LANES
    for j in range(count):
        s[j] = 0.0
    for a in range(len(x2)):
        here, there, weight = x1[i, a], x2[a, first:], theta[a]
        for j in range(count):
            s[j] += weight * (here - there[j]) * (here - there[j])

    kind, smoothness, alpha = family[ORDERS, 0], family[ORDERS, 1], theta[-1]
    if kind == MATERN:
        for j in range(count):
            root = math.sqrt((2 * smoothness + 1) * s[j])
            u[j] = _UNDERFLOW if root > _UNDERFLOW else root
    elif kind == GAUSSIAN:
        for j in range(count):
            u[j] = 0.5 * s[j]
    else:
        for j in range(count):
            ratio = 0.5 / alpha * s[j]
            s[j] = 1e300 if ratio > 1e300 else ratio
            u[j] = alpha * _log1p(s[j])
    decayed = f[0]
    for j in range(count):
        decayed[j] = _decay(u[j])

    if kind != MATERN:
        for k in range(1, orders):
            row, before = f[k], f[k - 1]
            if kind == GAUSSIAN:
                for j in range(count):
                    row[j] = -0.5 * before[j]
            else:
                factor = -(alpha + k - 1) / (2 * alpha)
                for j in range(count):
                    row[j] = factor * before[j] / (1 + s[j])
        return
    for k in range(orders - 1, -1, -1):  # Order 0 comes last, as it overwrites the exponential.
        row, leading = f[k], family[k, 1]
        for j in range(count):
            s[j] = leading
        for term in range(2, 1 + int(family[k, 0])):
            coefficient = family[k, term]
            for j in range(count):
                s[j] = s[j] * u[j] + coefficient
        origin = (2 * smoothness + 1) * _ORIGIN
        for _ in range(2 * (k - int(smoothness)) - 1):
            for j in range(count):
                s[j] = 0.0 if u[j] * u[j] <= origin else s[j] / u[j]
        if k:
            for j in range(count):
                row[j] = s[j] * decayed[j]
    for j in range(count):
        decayed[j] *= s[j]


@jit("reassoc")
def _add_profile(
    family: Array, theta: Array, f: Array, k: int, factors: Array, count: int, in_theta: Array
) -> None:
    """Count the term ``Σ factors f[k]`` for the amplitude and the shape."""
    row, total = f[k], 0.0
    for j in range(count):
        total += factors[j] * row[j]
    in_theta[-2] += total
    if family[ORDERS, 0] == RATIONAL:
        ratio, u, alpha, in_power = f[-2], f[-1], theta[-1], 0.0
        for j in range(count):
            slope = (alpha + k) * ratio[j] / (1 + ratio[j]) - u[j]
            in_power += factors[j] * row[j] * slope
        in_theta[-1] += theta[-2] * in_power / alpha
        for step in range(k):
            in_theta[-1] += theta[-2] * total * (1 / (alpha + step) - 1 / alpha)


@jit()
def plain(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    out: Array,
    pairs: int,
    slopes: Array,
    start: int,
    stop: int,
) -> None:
    """``out`` is ``(n, m)``. So is ``slopes``, which keeps ``f'`` for later, unless it is empty."""
    f, amplitude, m = np.empty((4 if len(slopes) else 3, _CHUNK)), theta[-2], out.shape[1]
    for top in range(start, stop, _BAND):
        bottom = min(top + _BAND, stop)
        for first in range(0, m if pairs == ALL else bottom, _CHUNK):
            for i in range(top, bottom):
                count = min(_CHUNK, (m if pairs == ALL else i + 1) - first)
                _profile(family, theta, x1, x2, i, first, count, f)
                row = out[i, first:]
                for j in range(count):
                    row[j] = amplitude * f[0, j]
                if len(slopes):
                    kept = slopes[i, first:]
                    for j in range(count):
                        kept[j] = f[1, j]
            if pairs == MIRRORED:
                for j in range(first, min(first + _CHUNK, bottom)):
                    for i in range(max(top, j + 1), bottom):
                        out[j, i] = out[i, j]


@jit("reassoc")
def plain_pullback(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    gradient: Array,
    pairs: int,
    slopes: Array,
    in_theta: Array,
    in_x1: Array,
    in_x2: Array,
    start: int,
    stop: int,
) -> None:
    """Adds to ``in_theta``, and to ``in_x1`` and ``in_x2`` unless they are empty.

    Given the ``slopes`` that :func:`plain` kept, it leaves the amplitude and the shape out.
    """
    f, tile, m = np.empty((4, _CHUNK)), np.empty((_BAND, _CHUNK)), gradient.shape[1]
    amplitude = theta[-2]
    for top in range(start, stop, _BAND):
        bottom = min(top + _BAND, stop)
        for first in range(0, m if pairs == ALL else bottom, _CHUNK):
            if pairs == MIRRORED:
                for j in range(min(_CHUNK, bottom - first)):
                    mirror = gradient[first + j, top:]
                    for i in range(bottom - top):
                        tile[i, j] = mirror[i]
            for i in range(top, bottom):
                count = min(_CHUNK, (m if pairs == ALL else i + 1) - first)
                row, g = gradient[i, first:], tile[i - top if pairs == MIRRORED else 0]
                own, mirrored = 2.0 if pairs == LOWER else 1.0, pairs == MIRRORED
                for j in range(count):
                    g[j] = own * row[j] + (g[j] if mirrored else 0.0)
                if pairs != ALL and 0 <= i - first < count:
                    g[i - first] /= 2
                if not len(slopes):
                    _profile(family, theta, x1, x2, i, first, count, f)
                    _add_profile(family, theta, f, np.intp(0), g, count, in_theta)
                slope = slopes[i, first:] if len(slopes) else f[1]
                padded = -(-count // LANES) * LANES
                for j in range(count):
                    g[j] *= amplitude * slope[j]
                for j in range(count, padded):
                    g[j] = 0.0
                for a in range(len(x2)):
                    here, there, total = x1[i, a], x2[a, first:], 0.0
                    for j in range(padded):
                        total += g[j] * (here - there[j]) * (here - there[j])
                    in_theta[a] += total
                    if len(in_x1):
                        pushed, total = in_x2[a, first:], 0.0
                        for j in range(count):
                            pull = 2 * theta[a] * g[j] * (here - there[j])
                            pushed[j] -= pull
                            total += pull
                        in_x1[i, a] += total


@jit()
def joint(
    family: Array, theta: Array, x1: Array, x2: Array, out: Array, pairs: int, start: int, stop: int
) -> None:
    """``out`` is ``(n, height, m, width)``. There is no gain in a mirror image, so none is made."""
    left, right, amplitude = out.shape[1] - 1, out.shape[3] - 1, theta[-2]
    f, v = np.empty((5, _CHUNK)), np.empty((_CHUNK, max(left, right)))
    for i in range(start, stop):
        end = i + 1 if pairs == LOWER else out.shape[2]
        for first in range(0, end, _CHUNK):
            count = min(_CHUNK, end - first)
            _profile(family, theta, x1, x2, i, first, count, f)
            for j in range(count):
                slope = -2 * amplitude * f[1, j]
                out[i, 0, first + j, 0] = amplitude * f[0, j]
                for b in range(v.shape[1]):
                    v[j, b] = theta[b] * (x1[i, b] - x2[b, first + j])
                for b in range(right):
                    out[i, 0, first + j, 1 + b] = slope * v[j, b]
            for a in range(left):
                for j in range(count):
                    slope, bend = -2 * amplitude * f[1, j], -4 * amplitude * f[2, j] * v[j, a]
                    out[i, 1 + a, first + j, 0] = -slope * v[j, a]
                    for b in range(right):
                        out[i, 1 + a, first + j, 1 + b] = bend * v[j, b]
                    if right:
                        out[i, 1 + a, first + j, 1 + a] += slope * theta[a]


@jit("reassoc")
def joint_pullback(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    gradient: Array,
    pairs: int,
    in_theta: Array,
    in_x1: Array,
    in_x2: Array,
    start: int,
    stop: int,
) -> None:
    """As :func:`plain_pullback`, with partials on both sides. Diagonal blocks are read whole."""
    partials, size = gradient.shape[1] - 1, 32
    f, factors = np.empty((6, size)), np.empty((3, size))
    # For each pair's block G: G v + Gᵀ v, its first column less its first row, and its diagonal.
    v, both = np.empty((size, partials)), np.empty((size, partials))
    edges, diagonal = np.empty((size, partials)), np.empty((size, partials))
    for i in range(start, stop):
        end = i + 1 if pairs == LOWER else gradient.shape[2]
        for first in range(0, end, size):
            count = min(size, end - first)
            _profile(family, theta, x1, x2, i, first, count, f)
            for j in range(count):
                for b in range(partials):
                    v[j, b], both[j, b] = theta[b] * (x1[i, b] - x2[b, first + j]), 0.0
                    edges[j, b] = -gradient[i, 0, first + j, 1 + b]
            for a in range(partials):
                for j in range(count):
                    total, along = 0.0, v[j, a]
                    for b in range(partials):
                        entry = gradient[i, 1 + a, first + j, 1 + b]
                        total += entry * v[j, b]
                        both[j, b] += entry * along
                    both[j, a] += total
                    edges[j, a] += gradient[i, 1 + a, first + j, 0]
                    diagonal[j, a] = gradient[i, 1 + a, first + j, 1 + a]
            for j in range(count):
                times = 2.0 if pairs == LOWER and first + j != i else 1.0
                corner, linear, quadratic = gradient[i, 0, first + j, 0], 0.0, 0.0
                for a in range(partials):
                    linear += 2 * (edges[j, a] * v[j, a] - theta[a] * diagonal[j, a])
                    quadratic -= 2 * both[j, a] * v[j, a]
                factors[0, j], factors[1, j] = times * corner, times * linear
                factors[2, j] = times * quadratic
                times *= theta[-2]
                in_s = times * (f[1, j] * corner + f[2, j] * linear + f[3, j] * quadratic)
                for a in range(len(x2)):
                    delta, in_v = x1[i, a] - x2[a, first + j], 0.0
                    if a < partials:
                        in_v = times * (2 * f[1, j] * edges[j, a] - 4 * f[2, j] * both[j, a])
                        in_theta[a] -= times * 2 * f[1, j] * diagonal[j, a]
                    in_theta[a] += (in_s * delta + in_v) * delta
                    if len(in_x1):
                        pull = theta[a] * (2 * in_s * delta + in_v)
                        in_x1[i, a] += pull
                        in_x2[a, first + j] -= pull
            for k in range(3):
                _add_profile(family, theta, f, k, factors[k], count, in_theta)


@jit("reassoc")
def product(
    family: Array, theta: Array, x1: Array, x2: Array, by: Array, out: Array, start: int, stop: int
) -> None:
    """Adds the product with the ``(t, width, m)`` vectors ``by`` to the ``(n, height, t)`` out."""
    left, right, amplitude = out.shape[1] - 1, by.shape[1] - 1, theta[-2]
    f, along = np.empty((3 + (left > 0) + (right > 0), _CHUNK)), np.empty(_CHUNK)
    for first in range(0, by.shape[2], _CHUNK):
        count = min(_CHUNK, by.shape[2] - first)
        for i in range(start, stop):
            _profile(family, theta, x1, x2, i, first, count, f)
            for t in range(len(by)):
                values, total = by[t, 0, first:], 0.0
                for j in range(count):
                    total += f[0, j] * values[j]
                    along[j] = 0.0
                for b in range(right):
                    here, there, weight = x1[i, b], x2[b, first:], theta[b]
                    partials = by[t, 1 + b, first:]
                    for j in range(count):
                        along[j] += weight * (here - there[j]) * partials[j]
                for j in range(count if right else 0):
                    total -= 2 * f[1, j] * along[j]
                out[i, 0, t] += amplitude * total
                for j in range(count if left else 0):
                    along[j] = f[1, j] * values[j] - (2 * f[2, j] * along[j] if right else 0.0)
                for a in range(left):
                    here, there, total = x1[i, a], x2[a, first:], 0.0
                    partials, sloped = by[t, 1 + a if right else 0, first:], 1.0 if right else 0.0
                    for j in range(count):
                        total += (here - there[j]) * along[j] - sloped * f[1, j] * partials[j]
                    out[i, 1 + a, t] += 2 * amplitude * theta[a] * total


def check() -> None:
    """Raise unless compiled code runs here."""
    if not numba.extending.is_jitted(_decay):
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    if abs(_decay(1.0) - 1 / math.e) > 1e-15:
        raise ArithmeticError("the compiled exponential is wrong")
