"""A radial kernel's covariances, backward passes and products, each in one pass over the pairs.

The inner loops are short and flat so that they vectorise.

Every loop works on the rows ``start:stop`` of the points ``x1``, ``(n, d)``, against ``x2``, which
is transposed to ``(d, m)`` and padded to a multiple of ``LANES`` points. ``family`` is a
``Family.table``. ``theta`` holds the ``d`` weights, the amplitude and the profile's shape
parameter. Partials are in the first inputs, as many as the matrix has room for.

``i`` counts the rows' points, ``j`` those of a chunk of columns from ``first`` on, and ``a`` and
``b`` the inputs. The rest of the notation is that of ``interface``.
"""

import math

import numba
import numpy as np
from numpy import ndarray as Array

from torchgpd.kernels.backends.compiled.caching import jit
from torchgpd.kernels.backends.compiled.pairs import ALL, AMPLITUDE, LANES, LOWER, MIRRORED, SHAPE
from torchgpd.kernels.backends.interface import GAUSSIAN, MATERN, ORDERS, RATIONAL

_CHUNK = 256  # The pairs of a row that are held at once, within the first-level cache.
_JOINT_CHUNK = 32  # Fewer in the joint backward pass, which holds four vectors for each pair.
_BAND = 32  # The rows whose mirror image is taken at once, while they are in cache.
_WORK_ROWS = 2  # The rows that _profile needs beside those for its results.

_ROUNDER = 1.5 * 2**52  # Adding it leaves the nearest whole number in a float's last bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # Its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10  # The rest of ln 2.
# Taylor coefficients, highest first: of exp in pairs of even and odd powers, and of 2 atanh.
_EXP_SERIES = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(12, 0, -2))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_UNDERFLOW = 708.0  # Beyond this, exp(-u) leaves the normal floats.
_HUGE = 1e300  # It stands for an infinite distance, which _log1p cannot take.
_ORIGIN = np.finfo(np.float64).eps ** 2  # Up to this squared distance, two points coincide.


@jit()
def _exp_minus(u: float) -> float:
    """``exp(-u)`` for ``u ≥ 0``. Unlike the C library's, it vectorises."""
    # -u = exponent ln 2 + rest, with a whole exponent and a small rest.
    shifted = _ROUNDER - u * (1 / math.log(2))
    exponent = shifted - _ROUNDER
    rest = -u - exponent * _LN2_HIGH - exponent * _LN2_LOW
    even = 0.0
    odd = 0.0
    for even_term, odd_term in _EXP_SERIES:  # Two chains, as a processor can follow both at once.
        even = even * (rest * rest) + even_term
        odd = odd * (rest * rest) + odd_term
    series = 1 + (rest + rest * rest * (even + rest * odd))
    biased_exponent = np.float64(shifted).view(np.int64) + _EXPONENT_BIAS
    power_of_two = np.int64(biased_exponent << _MANTISSA_BITS).view(np.float64)
    return 0.0 if u >= _UNDERFLOW else series * power_of_two


@jit()
def _log1p(r: float) -> float:
    """``log(1 + r)`` for ``r ≥ 0``. It too vectorises."""
    # 1 + r = 2^exponent near_one, and log(near_one) = 2 atanh(z).
    whole = 1.0 + r
    bits = np.float64(whole).view(np.int64)
    exponent = np.int64(np.uint64(bits - _ROOT_HALF_BITS) >> np.uint64(_MANTISSA_BITS))
    near_one = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    z = (near_one - 1) / (near_one + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (z * z) + coefficient
    float_exponent = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    # The last term makes up for the rounding of 1 + r.
    return float_exponent * math.log(2) + (z * series + (r - (whole - 1)) / whole)


@jit()
def _profile(
    family: Array, theta: Array, x1: Array, x2: Array, i: int, first: int, count: int, f: Array
) -> None:
    """For point ``i`` and ``count`` of the others, ``f[k]`` becomes the derivative of order ``k``.

    The amplitude is left out. The last two rows of ``f`` are room to work in; a rational quadratic
    leaves ``s / 2α`` and ``u = -log f`` there.
    """
    orders = len(f) - _WORK_ROWS
    s = f[-2]
    u = f[-1]
    count = -(-count // LANES) * LANES  # Rounded up, into the padding of x2.
    for j in range(count):
        s[j] = 0.0
    for a in range(len(x2)):
        here = x1[i, a]
        there = x2[a, first:]
        weight = theta[a]
        for j in range(count):
            s[j] += weight * (here - there[j]) * (here - there[j])

    # Every profile has a factor exp(-u).
    kind = family[ORDERS, 0]
    smoothness = family[ORDERS, 1]
    alpha = theta[SHAPE]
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
            s[j] = _HUGE if ratio > _HUGE else ratio
            u[j] = alpha * _log1p(s[j])
    exponential = f[0]
    for j in range(count):
        exponential[j] = _exp_minus(u[j])

    if kind != MATERN:  # Each derivative is a multiple of the one before.
        for k in range(1, orders):
            row = f[k]
            previous = f[k - 1]
            if kind == GAUSSIAN:
                for j in range(count):
                    row[j] = -0.5 * previous[j]
            else:
                factor = -(alpha + k - 1) / (2 * alpha)
                for j in range(count):
                    row[j] = factor * previous[j] / (1 + s[j])
        return

    # From here s holds each order's polynomial in u, by Horner's rule.
    for k in range(orders - 1, -1, -1):  # Order 0 comes last, as it overwrites the exponential.
        row = f[k]
        leading = family[k, 1]
        for j in range(count):
            s[j] = leading
        for term in range(2, 1 + int(family[k, 0])):
            coefficient = family[k, term]
            for j in range(count):
                s[j] = s[j] * u[j] + coefficient
        origin = (2 * smoothness + 1) * _ORIGIN
        for _ in range(2 * (k - int(smoothness)) - 1):  # Rough orders are over a power of u.
            for j in range(count):
                s[j] = 0.0 if u[j] * u[j] <= origin else s[j] / u[j]
        if k:
            for j in range(count):
                row[j] = s[j] * exponential[j]
    for j in range(count):
        exponential[j] *= s[j]


@jit("reassoc")
def _add_profile(
    family: Array, theta: Array, f: Array, k: int, factors: Array, count: int, grad_theta: Array
) -> None:
    """Add the gradients of ``amplitude Σ factors f[k]`` in the amplitude and the shape."""
    row = f[k]
    total = 0.0
    for j in range(count):
        total += factors[j] * row[j]
    grad_theta[AMPLITUDE] += total
    if family[ORDERS, 0] == RATIONAL:
        # f[k] is (1 + ratio)^-(α + k), times a constant factor (α + step) / -2α for each step.
        ratio = f[-2]
        u = f[-1]
        alpha = theta[SHAPE]
        through_power = 0.0
        for j in range(count):
            slope = (alpha + k) * ratio[j] / (1 + ratio[j]) - u[j]
            through_power += factors[j] * row[j] * slope
        grad_theta[SHAPE] += theta[AMPLITUDE] * through_power / alpha
        for step in range(k):
            grad_theta[SHAPE] += theta[AMPLITUDE] * total * (1 / (alpha + step) - 1 / alpha)


@jit()
def values(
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
    """The ``(n, m)`` kernel matrix goes to ``out``, and ``f'`` to ``slopes`` unless it is empty."""
    orders = 2 if len(slopes) else 1
    f = np.empty((orders + _WORK_ROWS, _CHUNK))
    amplitude = theta[AMPLITUDE]
    m = out.shape[1]
    for top in range(start, stop, _BAND):
        bottom = min(top + _BAND, stop)
        for first in range(0, m if pairs == ALL else bottom, _CHUNK):
            for i in range(top, bottom):
                end = m if pairs == ALL else i + 1
                count = min(_CHUNK, end - first)
                _profile(family, theta, x1, x2, i, first, count, f)
                row = out[i, first:]
                for j in range(count):
                    row[j] = amplitude * f[0, j]
                if len(slopes):
                    slope_row = slopes[i, first:]
                    for j in range(count):
                        slope_row[j] = f[1, j]
            if pairs == MIRRORED:
                for column in range(first, min(first + _CHUNK, bottom)):
                    for i in range(max(top, column + 1), bottom):
                        out[column, i] = out[i, column]


@jit("reassoc")
def values_pullback(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    gradient: Array,
    pairs: int,
    slopes: Array,
    grad_theta: Array,
    grad_x1: Array,
    grad_x2: Array,
    start: int,
    stop: int,
) -> None:
    """Add to ``grad_theta``, and to ``grad_x1`` and ``grad_x2`` unless they are empty.

    Given the ``slopes`` that :func:`values` stored, it leaves the amplitude and the shape out.
    """
    f = np.empty((2 + _WORK_ROWS, _CHUNK))
    tile = np.empty((_BAND, _CHUNK))
    m = gradient.shape[1]
    amplitude = theta[AMPLITUDE]
    for top in range(start, stop, _BAND):
        bottom = min(top + _BAND, stop)
        for first in range(0, m if pairs == ALL else bottom, _CHUNK):
            if pairs == MIRRORED:  # The tile starts as the gradient's mirror image.
                for j in range(min(_CHUNK, bottom - first)):
                    mirror = gradient[first + j, top:]
                    for i in range(bottom - top):
                        tile[i, j] = mirror[i]
            for i in range(top, bottom):
                end = m if pairs == ALL else i + 1
                count = min(_CHUNK, end - first)

                # g is the gradient in these entries. In a triangle, it counts their mirror images.
                row = gradient[i, first:]
                mirrored = pairs == MIRRORED
                g = tile[i - top if mirrored else 0]
                multiplicity = 2.0 if pairs == LOWER else 1.0
                for j in range(count):
                    g[j] = multiplicity * row[j] + (g[j] if mirrored else 0.0)
                if pairs != ALL and 0 <= i - first < count:
                    g[i - first] /= 2  # The diagonal is its own mirror image.
                if not len(slopes):
                    _profile(family, theta, x1, x2, i, first, count, f)
                    # As a literal, the order would have a compilation of its own.
                    _add_profile(family, theta, f, np.intp(0), g, count, grad_theta)

                # g becomes the gradient in s.
                slope = slopes[i, first:] if len(slopes) else f[1]
                padded = -(-count // LANES) * LANES
                for j in range(count):
                    g[j] *= amplitude * slope[j]
                for j in range(count, padded):
                    g[j] = 0.0

                for a in range(len(x2)):
                    here = x1[i, a]
                    there = x2[a, first:]
                    total = 0.0
                    for j in range(padded):
                        total += g[j] * (here - there[j]) * (here - there[j])
                    grad_theta[a] += total
                    if len(grad_x1):
                        grad_there = grad_x2[a, first:]
                        total = 0.0
                        for j in range(count):
                            grad_delta = 2 * theta[a] * g[j] * (here - there[j])
                            grad_there[j] -= grad_delta
                            total += grad_delta
                        grad_x1[i, a] += total


@jit()
def joint(
    family: Array, theta: Array, x1: Array, x2: Array, out: Array, pairs: int, start: int, stop: int
) -> None:
    """``out`` is ``(n, height, m, width)``. There is no gain in a mirror image, so none is made."""
    row_partials = out.shape[1] - 1
    column_partials = out.shape[3] - 1
    amplitude = theta[AMPLITUDE]
    f = np.empty((3 + _WORK_ROWS, _CHUNK))
    v = np.empty((_CHUNK, max(row_partials, column_partials)))
    for i in range(start, stop):
        end = i + 1 if pairs == LOWER else out.shape[2]
        for first in range(0, end, _CHUNK):
            count = min(_CHUNK, end - first)
            _profile(family, theta, x1, x2, i, first, count, f)
            for j in range(count):  # The value's row.
                slope = -2 * amplitude * f[1, j]
                out[i, 0, first + j, 0] = amplitude * f[0, j]
                for b in range(v.shape[1]):
                    v[j, b] = theta[b] * (x1[i, b] - x2[b, first + j])
                for b in range(column_partials):
                    out[i, 0, first + j, 1 + b] = slope * v[j, b]
            for a in range(row_partials):  # Each partial's row.
                for j in range(count):
                    slope = -2 * amplitude * f[1, j]
                    curvature = -4 * amplitude * f[2, j] * v[j, a]
                    out[i, 1 + a, first + j, 0] = -slope * v[j, a]
                    for b in range(column_partials):
                        out[i, 1 + a, first + j, 1 + b] = curvature * v[j, b]
                    if column_partials:
                        out[i, 1 + a, first + j, 1 + a] += slope * theta[a]


@jit("reassoc")
def joint_pullback(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    gradient: Array,
    pairs: int,
    grad_theta: Array,
    grad_x1: Array,
    grad_x2: Array,
    start: int,
    stop: int,
) -> None:
    """As :func:`values_pullback`, with partials on both sides. Diagonal blocks are read whole.

    With ``G`` a pair's gradient, ``⟨G, block⟩ = f corner + f' linear + f'' quadratic``.
    """
    partials = gradient.shape[1] - 1
    f = np.empty((4 + _WORK_ROWS, _JOINT_CHUNK))
    factors = np.empty((3, _JOINT_CHUNK))  # corner, linear and quadratic
    v = np.empty((_JOINT_CHUNK, partials))
    g_v = np.empty((_JOINT_CHUNK, partials))  # (G + Gᵀ) v, among the partials
    edges = np.empty((_JOINT_CHUNK, partials))  # G's first column less its first row
    diagonal = np.empty((_JOINT_CHUNK, partials))  # G's diagonal
    for i in range(start, stop):
        end = i + 1 if pairs == LOWER else gradient.shape[2]
        for first in range(0, end, _JOINT_CHUNK):
            count = min(_JOINT_CHUNK, end - first)
            _profile(family, theta, x1, x2, i, first, count, f)

            # One pass over the gradient, in the order of its memory.
            for j in range(count):
                for b in range(partials):
                    v[j, b] = theta[b] * (x1[i, b] - x2[b, first + j])
                    g_v[j, b] = 0.0
                    edges[j, b] = -gradient[i, 0, first + j, 1 + b]
            for a in range(partials):
                for j in range(count):
                    total = 0.0
                    v_a = v[j, a]
                    for b in range(partials):
                        entry = gradient[i, 1 + a, first + j, 1 + b]
                        total += entry * v[j, b]
                        g_v[j, b] += entry * v_a
                    g_v[j, a] += total
                    edges[j, a] += gradient[i, 1 + a, first + j, 0]
                    diagonal[j, a] = gradient[i, 1 + a, first + j, 1 + a]

            for j in range(count):
                multiplicity = 2.0 if pairs == LOWER and first + j != i else 1.0
                corner = gradient[i, 0, first + j, 0]
                linear = 0.0
                quadratic = 0.0
                for a in range(partials):
                    linear += 2 * (edges[j, a] * v[j, a] - theta[a] * diagonal[j, a])
                    quadratic -= 2 * g_v[j, a] * v[j, a]
                factors[0, j] = multiplicity * corner
                factors[1, j] = multiplicity * linear
                factors[2, j] = multiplicity * quadratic
                scale = multiplicity * theta[AMPLITUDE]
                grad_s = scale * (f[1, j] * corner + f[2, j] * linear + f[3, j] * quadratic)
                for a in range(len(x2)):
                    delta = x1[i, a] - x2[a, first + j]
                    grad_v = 0.0
                    if a < partials:
                        grad_v = scale * (2 * f[1, j] * edges[j, a] - 4 * f[2, j] * g_v[j, a])
                        grad_theta[a] -= scale * 2 * f[1, j] * diagonal[j, a]
                    grad_theta[a] += (grad_s * delta + grad_v) * delta
                    if len(grad_x1):
                        grad_delta = theta[a] * (2 * grad_s * delta + grad_v)
                        grad_x1[i, a] += grad_delta
                        grad_x2[a, first + j] -= grad_delta
            for k in range(3):
                _add_profile(family, theta, f, k, factors[k], count, grad_theta)


@jit("reassoc")
def one_sided_pullback(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    gradient: Array,
    pairs: int,
    grad_theta: Array,
    grad_x1: Array,
    grad_x2: Array,
    start: int,
    stop: int,
) -> None:
    """As :func:`values_pullback`, with partials on one side. ``pairs`` can only be ALL.

    With ``G`` a pair's gradient, ``⟨G, block⟩ = f corner + f' linear``, and ``linear = edges · v``.
    """
    n, height, m, width = gradient.shape
    partials = height * width - 1
    by_point = gradient.reshape(n, height * m * width)
    f = np.empty((3 + _WORK_ROWS, _CHUNK))
    corner = np.empty(_CHUNK)
    edges = np.zeros((len(x2), _CHUNK))  # They stay zero in the inputs that have no partials.
    linear = np.empty(_CHUNK)
    grad_s = np.empty(_CHUNK)
    grad_linear = np.empty(_CHUNK)
    for i in range(start, stop):
        for first in range(0, m, _CHUNK):
            count = min(_CHUNK, m - first)
            _profile(family, theta, x1, x2, i, first, count, f)
            for j in range(count):
                corner[j] = gradient[i, 0, first + j, 0]
                linear[j] = 0.0
            for a in range(partials):
                edge = edges[a]
                if width == 1:
                    row = by_point[i, (1 + a) * m + first :]
                    for j in range(count):
                        edge[j] = 2 * row[j]
                else:
                    for j in range(count):
                        edge[j] = -2 * gradient[i, 0, first + j, 1 + a]
                here = x1[i, a]
                there = x2[a, first:]
                weight = theta[a]
                for j in range(count):
                    linear[j] += edge[j] * weight * (here - there[j])
            _add_profile(family, theta, f, np.intp(0), corner, count, grad_theta)
            _add_profile(family, theta, f, np.intp(1), linear, count, grad_theta)

            amplitude = theta[AMPLITUDE]
            for j in range(count):
                grad_s[j] = amplitude * (f[1, j] * corner[j] + f[2, j] * linear[j])
                grad_linear[j] = amplitude * f[1, j]
            for a in range(len(x2)):
                edge = edges[a]
                here = x1[i, a]
                there = x2[a, first:]
                total = 0.0
                for j in range(count):
                    delta = here - there[j]
                    total += (grad_s[j] * delta + grad_linear[j] * edge[j]) * delta
                grad_theta[a] += total
                if len(grad_x1):
                    grad_there = grad_x2[a, first:]
                    weight = theta[a]
                    total = 0.0
                    for j in range(count):
                        through_s = 2 * grad_s[j] * (here - there[j])
                        grad_delta = weight * (through_s + grad_linear[j] * edge[j])
                        grad_there[j] -= grad_delta
                        total += grad_delta
                    grad_x1[i, a] += total


@jit("reassoc")
def matmul(
    family: Array,
    theta: Array,
    x1: Array,
    x2: Array,
    vectors: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Add the product with the ``(t, width, m)`` vectors to ``out``, ``(n, height, t)``."""
    row_partials = out.shape[1] - 1
    column_partials = vectors.shape[1] - 1
    amplitude = theta[AMPLITUDE]
    # Each side that has partials needs one more derivative.
    orders = 1 + min(row_partials, 1) + min(column_partials, 1)
    f = np.empty((orders + _WORK_ROWS, _CHUNK))
    along_v = np.empty(_CHUNK)
    for first in range(0, vectors.shape[2], _CHUNK):
        count = min(_CHUNK, vectors.shape[2] - first)
        for i in range(start, stop):
            _profile(family, theta, x1, x2, i, first, count, f)
            for t in range(len(vectors)):
                # The value's row. along_v is v · partials, for each pair.
                value_entries = vectors[t, 0, first:]
                total = 0.0
                for j in range(count):
                    total += f[0, j] * value_entries[j]
                    along_v[j] = 0.0
                for b in range(column_partials):
                    here = x1[i, b]
                    there = x2[b, first:]
                    weight = theta[b]
                    partials = vectors[t, 1 + b, first:]
                    for j in range(count):
                        along_v[j] += weight * (here - there[j]) * partials[j]
                for j in range(count if column_partials else 0):
                    total -= 2 * f[1, j] * along_v[j]
                out[i, 0, t] += amplitude * total

                # The partials' rows. along_v becomes the factor of 2 v[a] that they all share.
                for j in range(count if row_partials else 0):
                    along_v[j] = f[1, j] * value_entries[j] - (
                        2 * f[2, j] * along_v[j] if column_partials else 0.0
                    )
                for a in range(row_partials):
                    here = x1[i, a]
                    there = x2[a, first:]
                    total = 0.0
                    # The term in diag(w) is switched off by a factor, which spares a branch.
                    partials = vectors[t, 1 + a if column_partials else 0, first:]
                    switch = 1.0 if column_partials else 0.0
                    for j in range(count):
                        total += (here - there[j]) * along_v[j] - switch * f[1, j] * partials[j]
                    out[i, 1 + a, t] += 2 * amplitude * theta[a] * total


def check() -> None:
    """Raise unless compiled code runs here."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    if abs(_exp_minus(1.0) - 1 / math.e) > 1e-15:
        raise ArithmeticError("the compiled exponential is wrong")
