"""The likelihood's linear algebra in one compiled call to SciPy's LAPACK, without copies.

A C-contiguous lower triangle is the upper one to Fortran. Fortran takes every argument by its
address, so ``whole`` is ``0, 1, 2, ...`` in 32 bits, in which a size or a letter is pointed at.
"""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from numpy import ndarray as Array

from torchgpd.kernels.backends.compiled.jit import jit

_BLOCK = 32  # LAPACK inverts a larger triangle more slowly than it multiplies and solves with one.
_UPPER, _LEFT, _RIGHT, _PLAIN, _TRANSPOSED = (4 * ord(letter) for letter in "ULRNT")


def _routine(library: str, name: str, arguments: int) -> Any:
    """By a symbol's name, as code that held its address could not be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"torchgpd_{name}", address)
    return types.ExternalFunction(f"torchgpd_{name}", types.void(*[types.intp] * arguments))


_trsm, _trmm = _routine("blas", "dtrsm", 11), _routine("blas", "dtrmm", 11)
_syrk, _potrf = _routine("blas", "dsyrk", 10), _routine("lapack", "dpotrf", 5)
_trtri, _lauum = _routine("lapack", "dtrtri", 6), _routine("lapack", "dlauum", 5)
_geqr2, _org2r = _routine("lapack", "dgeqr2", 7), _routine("lapack", "dorg2r", 8)


def constants(rows: int) -> tuple[Array, Array]:
    """``whole`` and ``signs`` for matrices of up to this many rows."""
    return np.arange(max(rows, 127) + 1, dtype=np.int32), np.array([1.0, -1.0])


@jit()
def numbers_at(base: Array, powers: Array, numbers: Array, tau: Array) -> None:
    """``numbers`` become ``base * exp(powers @ tau)``."""
    for i in range(len(base)):
        exponent = 0.0
        for j in range(len(tau)):
            exponent += powers[i, j] * tau[j] if powers[i, j] else 0.0
        numbers[i] = base[i] * math.exp(exponent)


@jit()
def in_tau(powers: Array, numbers: Array, totals: Array, gradient: Array) -> None:
    """The chain rule through :func:`numbers_at`, for -1/2 of the ``totals``."""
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
    white: Array,
    work: Array,
    whole: Array,
    signs: Array,
    noise: Array,
    known_noise: Array,
    sides: Array,
) -> tuple[float, float, float]:
    """``matrix`` gains the ``noise`` of its rows' ``kinds``, and becomes its factor ``L``.

    ``white`` becomes the QR factors of ``L⁻¹ sidesᵀ``, whose last column is the targets'. It gives
    the log determinants of ``L`` and of the trend's triangle, and the whitened residual's signed
    norm; or NaN, if there is no factor.
    """
    n, k, at, one = len(matrix), len(white), np.intp(whole.ctypes.data), np.intp(signs.ctypes.data)
    r = np.intp(matrix.ctypes.data)
    w = np.intp(white.ctypes.data)
    scales = np.intp(work.ctypes.data)
    size, count, info = at + 4 * n, at + 4 * k, scales + 16 * k
    for i in range(n):
        variance = matrix[i, i] + noise[kinds[i]] + known_noise[i]
        matrix[i, i] = variance + nugget * variance
        for j in range(k):
            white[j, i] = sides[j, i]
    work[2 * k] = 0
    _potrf(at + _UPPER, size, r, size, info)
    if np.float64(work[2 * k]).view(np.int64) or not matrix[-1, -1] > 0:
        return math.nan, math.nan, math.nan
    _trsm(
        at + _LEFT, at + _UPPER, at + _TRANSPOSED, at + _PLAIN, size, count, one, r, size, w, size
    )
    _geqr2(size, count, w, size, scales, scales + 8 * k, info)
    of_root = of_trend = 0.0
    for i in range(n):
        of_root += math.log(matrix[i, i])
    for i in range(k - 1):
        of_trend += math.log(abs(white[i, i]))
    return of_root, of_trend, white[k - 1, k - 1]


@jit()
def pull_back(
    root: Array,
    nugget: float,
    kinds: Array,
    white: Array,
    work: Array,
    whole: Array,
    signs: Array,
    in_noise: Array,
    first: int,
    scale: float,
) -> None:
    """The factor ``root`` becomes -2 times the log-likelihood's gradient in the matrix.

    That is ``R⁻¹ - G Gᵀ``, where ``G`` is ``L⁻ᵀ Q`` from column ``first`` on, with its last column
    times ``scale``. The gradient in each kind of noise is added to ``in_noise``.
    """
    n, k, at, one = len(root), len(white), np.intp(whole.ctypes.data), np.intp(signs.ctypes.data)
    r, w, scales = np.intp(root.ctypes.data), np.intp(white.ctypes.data), np.intp(work.ctypes.data)
    size, count, info, minus = at + 4 * n, at + 4 * k, scales + 16 * k, one + 8
    upper, plain, g, used = at + _UPPER, at + _PLAIN, w + 8 * n * first, at + 4 * (k - first)
    _org2r(size, count, count, w, size, scales, scales + 8 * k, info)
    for i in range(n):
        white[k - 1, i] *= scale
    _trsm(at + _LEFT, upper, plain, plain, size, used, one, r, size, g, size)

    # The triangle is inverted by halves, in the order of a walk through their binary tree.
    for start in range(0, n, _BLOCK):
        middle = min(start + _BLOCK, n)
        _trtri(upper, plain, at + 4 * (middle - start), r + 8 * start * (n + 1), size, info)
        if middle < n:
            half = middle & -middle
            done, ahead = r + 8 * (middle - half) * (n + 1), r + 8 * middle * (n + 1)
            rows, columns, edge = at + 4 * half, at + 4 * min(half, n - middle), ahead - 8 * half
            _trmm(at + _LEFT, upper, plain, plain, rows, columns, minus, done, size, edge, size)
            _trsm(at + _RIGHT, upper, plain, plain, rows, columns, one, ahead, size, edge, size)
    _lauum(upper, size, r, size, info)
    _syrk(upper, plain, size, used, minus, g, size, one, r, size)
    for i in range(n):
        root[i, i] *= 1 + nugget
        in_noise[kinds[i]] += root[i, i]
