"""Coordinates in which a badly scaled function is less so."""

import numpy as np
from numpy import ndarray as Array

_TOLERATED = 1e4  # The ratio of curvatures that a model bears without help.
_LEFT = 30.0
_FAINT = 1e-6  # The weight of the guess for directions in which no run has moved.


def stretch(steps: Array, changes: Array) -> Array | None:
    """A symmetric matrix that lengthens the stiff directions, or None if there is no need.

    ``changes`` are the gradient's, over the ``(n, d)`` steps. The curvature is the positive
    definite ``H`` with ``H SᵀS H = YᵀY``, which is a convex quadratic's own.
    """
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    usable = (lengths[:, 0] > 0) & (np.abs(changes).max(1) > 0)
    if usable.sum() < 2 or np.isnan(changes).any():
        return None
    s, y = steps[usable] / lengths[usable], changes[usable] / lengths[usable]
    guess = _FAINT * np.eye(s.shape[1])
    y = np.vstack([y / np.linalg.norm(y, axis=1).min(), guess])
    spread = _root_of_gram(np.vstack([s, guess]))
    inverse = np.linalg.inv(spread)
    curvatures, axes = np.linalg.eigh(inverse @ _root_of_gram(y @ spread) @ inverse)
    least = max(curvatures[0], 1e-13 * curvatures[-1])
    if curvatures[-1] < _TOLERATED * least:
        return None
    return axes * np.sqrt(np.maximum(curvatures / (_LEFT * least), 1)) @ axes.T


def _root_of_gram(rows: Array) -> Array:
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes.T * sizes @ axes
