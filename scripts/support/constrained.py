"""Constrained test problems: Hock and Schittkowski's, by their numbers, and engineering ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Each function of x gives the objective and then the constraints. A complex step differentiates it.
AT_LEAST_0, AT_MOST_0, ZERO = (0, None), (None, 0), (0, 0)


class Problem(NamedTuple):
    outputs: Callable
    limits: list[tuple]
    lower: list[float]
    upper: list[float]
    start: list[float]
    least: float

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = x[:, None] + 1e-30j * np.eye(len(x))
        return np.array(self.outputs(*x), dtype=float), 1e30 * np.imag(self.outputs(*steps))

    def is_solved(self, outputs: np.ndarray) -> bool:
        """Feasible to 1e-6, with the least value to 1e-6 of its size, or of 1 if that is more."""
        lower, upper = np.array(self.limits, dtype=float).T
        missed = (outputs[1:] < lower - 1e-6) | (outputs[1:] > upper + 1e-6)
        return not missed.any() and abs(outputs[0] - self.least) <= 1e-6 * max(1, abs(self.least))

    def start_for(self, seed: int) -> np.ndarray:
        """The usual start, moved by up to a twentieth of the box."""
        shift = np.random.default_rng(seed).uniform(-0.05, 0.05, len(self.start))
        return np.clip(
            self.start + shift * np.subtract(self.upper, self.lower), self.lower, self.upper
        )


def hs6(a, b):
    return (1 - a) ** 2, 10 * (b - a**2)


def hs39(a, b, c, d):
    return -a, b - a**3 - c**2, a**2 - b - d**2


def hs43(a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    )


def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, 48 - a**2 - b**2 - c**2


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, a * b * c * d - 25, a**2 + b**2 + c**2 + d**2 - 40


def hs77(a, b, c, d, e):
    return (
        (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        a**2 * d + np.sin(d - e) - 2 * 2**0.5,
        b + c**4 * d**2 - 8 - 2**0.5,
    )


def hs79(a, b, c, d, e):
    return (
        (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4,
        a + b**2 + c**3 - 2 - 3 * 2**0.5,
        b - c**2 + d + 2 - 2 * 2**0.5,
        a * e - 2,
    )


def hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    )


def three_bar_truss(a, b):
    stiffness = 2**0.5 * a**2 + 2 * a * b
    stresses = (2**0.5 * a + b) / stiffness, b / stiffness, 1 / (a + 2**0.5 * b)
    return 100 * (2 * 2**0.5 * a + b), *(2 * stress - 2 for stress in stresses)


def cantilever(a, b, c, d, e):
    return 0.0624 * (a + b + c + d + e), 61 / a**3 + 37 / b**3 + 19 / c**3 + 7 / d**3 + 1 / e**3 - 1


def hs7(a, b):
    return np.log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 - 4


def hs27(a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, a + c**2 + 1


def hs29(a, b, c):
    return -a * b * c, 48 - a**2 - 2 * b**2 - 4 * c**2


def hs35(a, b, c):
    curved = 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return 9 - 8 * a - 6 * b - 4 * c + curved, 3 - a - b - 2 * c


def hs40(a, b, c, d):
    return -a * b * c * d, a**3 + b**2 - 1, a**2 * d - c, d**2 - b


def hs64(a, b, c):
    return 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c, 1 - 4 / a - 32 / b - 120 / c


def hs78(a, b, c, d, e):
    squares = a**2 + b**2 + c**2 + d**2 + e**2
    return a * b * c * d * e, squares - 10, b * c - 5 * d * e, a**3 + b**3 + 1


def _in_a_cube(outputs: Callable, limits: list, half: float, start: list, least: float) -> Problem:
    """For a problem that is published without bounds."""
    return Problem(outputs, limits, [-half] * len(start), [half] * len(start), start, least)


REPORTED = {
    "HS6": _in_a_cube(hs6, [ZERO], 5, [-1.2, 1], 0),
    "HS39": _in_a_cube(hs39, [ZERO] * 2, 5, [2] * 4, -1),
    "HS43": _in_a_cube(hs43, [AT_LEAST_0] * 3, 5, [0] * 4, -44),
    "HS65": Problem(hs65, [AT_LEAST_0], [-4.5, -4.5, -5], [4.5, 4.5, 5], [-5, 5, 0], 0.9535288567),
    "HS71": Problem(hs71, [AT_LEAST_0, ZERO], [1] * 4, [5] * 4, [1, 5, 5, 1], 17.0140173),
    "HS77": _in_a_cube(hs77, [ZERO] * 2, 5, [2] * 5, 0.24150513),
    "HS79": _in_a_cube(hs79, [ZERO] * 3, 5, [2] * 5, 0.0787768209),
    "HS100": _in_a_cube(hs100, [AT_LEAST_0] * 4, 10, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    "Three-bar truss": Problem(
        three_bar_truss, [AT_MOST_0] * 3, [0.01] * 2, [1] * 2, [0.5] * 2, 263.8958434
    ),
    "Cantilever": Problem(cantilever, [AT_MOST_0], [1] * 5, [10] * 5, [5] * 5, 1.33995636),
}
# The local search's constants were chosen on these.
TUNING = {
    "HS7": _in_a_cube(hs7, [ZERO], 5, [2, 2], -math.sqrt(3)),
    "HS27": _in_a_cube(hs27, [ZERO], 5, [2] * 3, 0.04),
    "HS29": _in_a_cube(hs29, [AT_LEAST_0], 8, [1] * 3, -16 * math.sqrt(2)),
    "HS35": Problem(hs35, [AT_LEAST_0], [0] * 3, [3] * 3, [0.5] * 3, 1 / 9),
    "HS40": _in_a_cube(hs40, [ZERO] * 3, 2, [0.8] * 4, -0.25),
    "HS64": Problem(hs64, [AT_LEAST_0], [10] * 3, [400] * 3, [40] * 3, 6299.842428),
    "HS78": _in_a_cube(hs78, [ZERO] * 3, 3, [-2, 1.5, 2, -1, -1], -2.91970041),
}
