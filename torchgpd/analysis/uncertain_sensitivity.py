"""Sobol indices under given distributions of the inputs, with their uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from torchgpd.analysis.coded_function import CodedFunction
from torchgpd.analysis.estimate import Estimate, replicate_errors, shuffled_ranks
from torchgpd.analysis.input_distribution import InputDistribution, scrambled_points
from torchgpd.analysis.output_sample import DRAWS
from torchgpd.analysis.plots import aligned
from torchgpd.analysis.sensitivity import Sensitivity, active_subspace

_PREDICTIONS = 2**17  # The indices' precision against their cost.
_REPLICATES = 8  # Independent designs, whose spread gives the sampling error.
_MIN_ROWS_LOG2 = 8  # Of each, however many inputs there are.
_DRAWN_ROWS = 256  # Of the first, at which the function is drawn;
_MANY_INPUTS = 6  # with more inputs than this, half as many.
_JOINT_POINTS = 1280  # In one joint draw, whose cost goes as its cube.


@dataclass(frozen=True, repr=False)
class UncertainSensitivity(Sensitivity):
    """A :class:`Sensitivity` under the distributions of a :class:`Propagation`.

    Its ``directions`` are in inputs scaled by their standard deviations.

    Attributes:
        first_order_estimates, total_estimates: Each input's indices as an :class:`Estimate`.

    >>> X = torch.rand(20, 2)
    >>> from scipy.stats import norm
    >>> out = Kriging(X, X.sum(1)).fit(check=False).propagate([norm(0.5, 0.1), norm(0.5, 0.05)])
    >>> indices = out.sensitivity()
    >>> indices.total.round(1), bool(indices.total_std.max() < 0.01)
    (array([0.8, 0.2]), True)
    """

    first_order_estimates: list[Estimate]
    total_estimates: list[Estimate]

    @property
    def first_order_std(self) -> np.ndarray:
        """``(d,)`` standard errors."""
        return np.array([estimate.std for estimate in self.first_order_estimates])

    @property
    def total_std(self) -> np.ndarray:
        """``(d,)`` standard errors."""
        return np.array([estimate.std for estimate in self.total_estimates])

    def __repr__(self) -> str:
        rows = [["Input", "Alone", "Total"]]
        for j in self.ranking:
            both = self.first_order_estimates[j], self.total_estimates[j]
            rows.append([self.inputs[j], *(f"{each:.4f} ± {each.std:.4f}" for each in both)])
        return "\n".join(aligned(rows))


def uncertain_sensitivity(
    function: CodedFunction, inputs: InputDistribution, rng: np.random.Generator
) -> UncertainSensitivity:
    """Those of the predictions. Their draws add the model's and the sample's errors."""
    d = len(inputs.names)
    design = _saltelli_design(inputs, rng)
    indices = np.zeros((2, d))
    draws = np.zeros((2, d, DRAWS))
    if inputs.varying:
        indices[:, inputs.varying], draws[:, inputs.varying] = _estimated(function, design, rng)
    total = indices[1].clip(0, 1)
    first_order = indices[0].clip(0, total)
    estimates = (
        [Estimate(*pair) for pair in zip(values, own.clip(0, 1))]
        for values, own in zip((first_order, total), draws)
    )
    points = design[0, 0, :_DRAWN_ROWS]
    spreads = (points - points[0]).std(0)
    directions, strengths = active_subspace(function.gradients(points) * spreads)
    return UncertainSensitivity(inputs.names, first_order, total, directions, strengths, *estimates)


def _saltelli_design(inputs: InputDistribution, rng: np.random.Generator) -> np.ndarray:
    """``(2 + k, replicates, n, d)`` codes: A, B, then A with each varying input taken from B."""
    k = len(inputs.varying)
    rows = 2 ** max(_MIN_ROWS_LOG2, int(math.log2(_PREDICTIONS / _REPLICATES / (k + 2))))
    halves = np.split(scrambled_points(_REPLICATES, rows, 2 * k, rng), 2, axis=-1)
    first, second = map(inputs.codes, halves)
    places = np.arange(len(inputs.names))
    mixed = [np.where(places == j, second, first) for j in inputs.varying]
    return np.stack([first, second, *mixed])


def _estimated(
    function: CodedFunction, design: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """``(2, k)`` first-order and total indices, and ``(2, k, draws)`` draws of them."""
    values = function.predictions(design)
    pooled = _indices(values.reshape(len(values), 1, -1))
    ranks = shuffled_ranks(DRAWS, rng)
    sampling = np.apply_along_axis(replicate_errors, -1, _indices(values), ranks)
    rows = _DRAWN_ROWS if len(pooled[0]) <= _MANY_INPUTS else _DRAWN_ROWS // 2
    changes = _changes(function, design[:, 0, :rows], values[:, 0, :rows], rng)
    return pooled[..., 0], pooled + changes + sampling


def _changes(
    function: CodedFunction, design: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """``(2, k, draws)``: how far draws of the function move the indices of one small design.

    An index reads only A, B and its own input's points, so a few inputs are drawn at a time.
    """
    inputs_at_once = _JOINT_POINTS // values.shape[1] - 2
    changes = []
    for start in range(2, len(design), inputs_at_once):
        pages = [0, 1, *range(start, min(start + inputs_at_once, len(design)))]
        plain = values[pages][:, None]
        errors = function.errors(design[pages], DRAWS, rng).swapaxes(0, 1)
        moved = _indices(plain + errors) - _indices(plain)
        # A model that has overlooked an input puts its errors down to the others, and is sure that
        # this one is idle. So the errors' share of the variance may belong to any input, or not.
        misplaced = _share_of_errors(plain, errors) * rng.uniform(-1, 1, moved.shape)
        changes.append(moved + misplaced)
    return np.concatenate(changes, 1)


def _share_of_errors(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """``(draws,)``, of the variance, from ``(pages, draws, n)`` errors."""
    of_errors = errors.var((0, 2))
    return of_errors / (values.var() + of_errors + np.finfo(float).tiny)


def _indices(values: np.ndarray) -> np.ndarray:
    """``(2, k, s)``, from ``(2 + k, s, n)`` values of ``s`` functions on a design."""
    pages, count, rows = values.shape
    if count == 1:  # SciPy fails on one function of one input.
        return _indices(values.repeat(2, axis=1))[..., :1]
    evaluations = {"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}
    found = scipy.stats.sobol_indices(func=evaluations, n=rows)
    return (
        np.stack([found.first_order, found.total_order]).reshape(2, count, pages - 2).swapaxes(1, 2)
    )
