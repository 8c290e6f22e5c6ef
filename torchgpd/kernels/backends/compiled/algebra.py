"""The likelihood's linear algebra, in compiled calls to SciPy's LAPACK, without copies.

A C-contiguous lower triangle is the upper one to Fortran. Fortran takes every argument by its
address, even a size or a letter. So those are pointed at in ``integers``, the array 0, 1, 2, ...,
and the factors 1 and -1 in ``signs``.

There are ``n`` observations, with covariance ``R = L Lᵀ``. ``sides`` is ``(k, n)``: the trend's
basis functions, then the targets. ``whitened`` has that shape too, and ``work`` has ``2 k + 1``
entries: the scales of the QR reflectors, LAPACK's workspace, and its error code.
"""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from numpy import ndarray as Array

from torchgpd.kernels.backends.compiled.caching import jit

_BLOCK = 16  # LAPACK inverts a larger triangle more slowly than it multiplies and solves with one.
_INT_BYTES = 4
_FLOAT_BYTES = 8
_LAST_ASCII = 127

# Where each of LAPACK's option letters lies in `integers`.
_UPPER = _INT_BYTES * ord("U")
_LEFT = _INT_BYTES * ord("L")
_RIGHT = _INT_BYTES * ord("R")
_PLAIN = _INT_BYTES * ord("N")  # Not transposed; or, of a diagonal, not all ones.
_TRANSPOSED = _INT_BYTES * ord("T")


def _routine(library: str, name: str, arguments: int) -> Any:
    """Called by a symbol's name, as code that held its address could not be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"torchgpd_{name}", address)
    signature = types.void(*[types.intp] * arguments)
    return types.ExternalFunction(f"torchgpd_{name}", signature)


_trsm = _routine("blas", "dtrsm", 11)  # Solve with a triangle.
_trmm = _routine("blas", "dtrmm", 11)  # Multiply by a triangle.
_syrk = _routine("blas", "dsyrk", 10)  # Add a multiple of G Gᵀ.
_potrf = _routine("lapack", "dpotrf", 5)  # Cholesky factor.
_trtri = _routine("lapack", "dtrtri", 6)  # Invert a triangle.
_lauum = _routine("lapack", "dlauum", 5)  # A triangle times its transpose.
_geqr2 = _routine("lapack", "dgeqr2", 7)  # QR factors, as reflectors.
_org2r = _routine("lapack", "dorg2r", 8)  # Q, from the reflectors.


def constants(rows: int) -> tuple[Array, Array]:
    """``integers`` and ``signs``, for matrices of up to this many rows."""
    integers = np.arange(max(rows, _LAST_ASCII) + 1, dtype=np.int32)
    return integers, np.array([1.0, -1.0])


@jit()
def numbers_at(base: Array, powers: Array, numbers: Array, tau: Array) -> None:
    """``numbers`` become ``base * exp(powers @ tau)``."""
    for i in range(len(base)):
        exponent = 0.0
        for j in range(len(tau)):
            exponent += powers[i, j] * tau[j] if powers[i, j] else 0.0
        numbers[i] = base[i] * math.exp(exponent)


@jit()
def add_tau_gradient(powers: Array, numbers: Array, totals: Array, gradient: Array) -> None:
    """Add the gradient in ``tau``, by the chain rule through :func:`numbers_at`.

    The rows of ``totals`` sum to -2 times the gradient in ``numbers``.
    """
    for i in range(len(numbers)):
        total = 0.0
        for stripe in range(len(totals)):
            total += totals[stripe, i]
        for j in range(len(gradient)):
            gradient[j] -= powers[i, j] * total * numbers[i] / 2 if powers[i, j] else 0.0


@jit()
def factorise(
    matrix: Array,
    nugget: float,
    kinds: Array,
    whitened: Array,
    work: Array,
    integers: Array,
    signs: Array,
    noise: Array,
    known_noise: Array,
    sides: Array,
) -> tuple[float, float, float]:
    """``matrix`` gains the ``noise`` of its rows' ``kinds``, and becomes its factor ``L``.

    ``whitened`` becomes the QR factors of ``L⁻¹ sidesᵀ``. The results are the log determinants of
    ``L`` and of the trend's triangle, and the whitened residual's signed norm; or NaN, if there is
    no factor.
    """
    n = len(matrix)
    k = len(whitened)
    for i in range(n):
        variance = matrix[i, i] + noise[kinds[i]] + known_noise[i]
        matrix[i, i] = variance + nugget * variance
        for j in range(k):
            whitened[j, i] = sides[j, i]

    # Addresses, for LAPACK.
    table = np.intp(integers.ctypes.data)
    upper = table + _UPPER
    size = table + _INT_BYTES * n
    count = table + _INT_BYTES * k
    one = np.intp(signs.ctypes.data)
    root = np.intp(matrix.ctypes.data)
    qr = np.intp(whitened.ctypes.data)
    scales = np.intp(work.ctypes.data)
    workspace = scales + _FLOAT_BYTES * k
    info = workspace + _FLOAT_BYTES * k

    work[2 * k] = 0  # The error code fills only half of this entry.
    _potrf(upper, size, root, size, info)
    error_code = np.float64(work[2 * k]).view(np.int64)
    if error_code or not matrix[-1, -1] > 0:
        return math.nan, math.nan, math.nan
    transposed = table + _TRANSPOSED
    _trsm(table + _LEFT, upper, transposed, table + _PLAIN, size, count, one, root, size, qr, size)
    _geqr2(size, count, qr, size, scales, workspace, info)

    log_det_root = 0.0
    for i in range(n):
        log_det_root += math.log(matrix[i, i])
    log_det_trend = 0.0
    for i in range(k - 1):
        log_det_trend += math.log(abs(whitened[i, i]))
    return log_det_root, log_det_trend, whitened[k - 1, k - 1]


@jit()
def pull_back(
    matrix: Array,
    nugget: float,
    kinds: Array,
    whitened: Array,
    work: Array,
    integers: Array,
    signs: Array,
    grad_noise: Array,
    first: int,
    scale: float,
) -> None:
    """After :func:`factorise`, ``matrix`` becomes -2 times the log-likelihood's gradient in it.

    That is ``R⁻¹ - G Gᵀ``, where ``G`` is ``L⁻ᵀ Q`` from column ``first`` on, with its last column
    times ``scale``. The gradient in each kind of noise is added to ``grad_noise``.
    """
    n = len(matrix)
    k = len(whitened)

    # Addresses, for LAPACK.
    table = np.intp(integers.ctypes.data)
    upper = table + _UPPER
    left = table + _LEFT
    right = table + _RIGHT
    plain = table + _PLAIN
    size = table + _INT_BYTES * n
    count = table + _INT_BYTES * k
    one = np.intp(signs.ctypes.data)
    minus_one = one + _FLOAT_BYTES
    root = np.intp(matrix.ctypes.data)
    qr = np.intp(whitened.ctypes.data)
    g = qr + _FLOAT_BYTES * n * first
    g_columns = table + _INT_BYTES * (k - first)
    scales = np.intp(work.ctypes.data)
    workspace = scales + _FLOAT_BYTES * k
    info = workspace + _FLOAT_BYTES * k

    _org2r(size, count, count, qr, size, scales, workspace, info)
    for i in range(n):
        whitened[k - 1, i] *= scale
    _trsm(left, upper, plain, plain, size, g_columns, one, root, size, g, size)

    # The triangle is inverted by halves, in the order of a walk through their binary tree:
    # [[A, B], [0, C]] has the inverse [[A⁻¹, -A⁻¹ B C⁻¹], [0, C⁻¹]].
    diagonal_step = _FLOAT_BYTES * (n + 1)
    for start in range(0, n, _BLOCK):
        middle = min(start + _BLOCK, n)
        block_size = table + _INT_BYTES * (middle - start)
        _trtri(upper, plain, block_size, root + start * diagonal_step, size, info)
        if middle < n:
            half = middle & -middle  # The size of A: the largest power of two that divides middle.
            a_inverse = root + (middle - half) * diagonal_step
            c = root + middle * diagonal_step
            b = c - _FLOAT_BYTES * half
            rows = table + _INT_BYTES * half
            columns = table + _INT_BYTES * min(half, n - middle)
            _trmm(left, upper, plain, plain, rows, columns, minus_one, a_inverse, size, b, size)
            _trsm(right, upper, plain, plain, rows, columns, one, c, size, b, size)
    _lauum(upper, size, root, size, info)
    _syrk(upper, plain, size, g_columns, minus_one, g, size, one, root, size)

    for i in range(n):
        matrix[i, i] *= 1 + nugget
        grad_noise[kinds[i]] += matrix[i, i]
