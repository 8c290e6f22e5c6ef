"""A kernel, observations and a trend: all that a likelihood or a prediction is computed from."""

import copy
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.gp.blind_directions import without_blind_directions
from torchgpd.gp.factor import Criterion, Factor, System
from torchgpd.gp.functionals import joined
from torchgpd.gp.observations import GRADIENT_NOISE, VALUE_NOISE, Observations
from torchgpd.gp.process import Process, Variances
from torchgpd.gp.subsets import shuffled
from torchgpd.gp.trends import Basis, Trend, WithoutConstant, least_squares, make_trend
from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import differentiating, full_precision, safe_nugget

# Residuals within this many roundings of the targets are zero, and say nothing of σ².
_ROUNDINGS = 8
# A power of the dtype's smallest number that keeps σ² positive when every target is zero.
_LEAST_VARIANCE_POWER = 0.8


@dataclass(frozen=True)
class Options:
    """The choices that ``ProfileLikelihood`` documents."""

    trend: str | Basis = "constant"
    restricted: bool = False
    nugget: float | None = None
    noise: str = "none"
    variance: float | None = None
    prior: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, str) or self.noise not in ("estimate", "none"):
            choices = '"estimate" or "none"'
            raise ValueError(f"noise must be {choices}, not {self.noise!r}; a known one is y_var.")
        if self.prior not in ("weak", None):
            raise ValueError(f'prior must be "weak" or None, not {self.prior!r}.')
        if self.nugget is not None and not 0 <= self.nugget < math.inf:
            raise ValueError(f"nugget must be finite and not negative, but is {self.nugget}.")
        if self.variance is not None and not 0 < self.variance < math.inf:
            raise ValueError(f"variance must be finite and positive, but is {self.variance}.")

    def as_arguments(self) -> dict[str, Any]:
        """The same choices as ``Kriging`` takes them."""
        arguments = dict(vars(self))
        arguments["method"] = "reml" if arguments.pop("restricted") else "ml"
        return arguments


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as MaternKernel(), not {kernel!r}.")
    if shape := tuple(kernel.batch_shape):
        raise ValueError(f"The kernel must have no batch shape, but has {shape}.")


class Problem(gpytorch.Module):
    """A Gaussian process on data. Its parameters are the kernel's, and those in ``levels``.

    Attributes:
        rows: For a subset, its runs' places in the whole.
        inducing_points: A buffer that the sparse solver adds, and that subsets share.
        offset: The trend's ordinary least-squares coefficients.
        residuals: ``(N,)``, the observations less that trend.
        spread: Their mean square, with partials brought to the units of the values.
    """

    rows: Tensor | None = None
    inducing_points: Tensor
    _nugget_rows = sys.maxsize

    @differentiating
    def __init__(self, kernel: Kernel, data: Observations, options: Options) -> None:
        super().__init__()
        check_kernel(kernel)
        self.kernel = kernel
        self.options = options
        self.levels = Variances(data, estimate=options.noise == "estimate")
        self._observe(data, may_be_anchored=True)
        if options.variance is not None:
            self.levels.add("process_variance", options.variance, free=False)
        elif not self.criterion.profiled:
            self.levels.add("process_variance", self.spread)

    @full_precision
    def _observe(self, data: Observations, may_be_anchored: bool) -> None:
        options = self.options
        self.trend: Trend = make_trend(options.trend, data.x)
        bound = tree.bind(self.kernel, data.x)
        bound.check_partials(data.dims, data.x.shape[1])
        for block in data.other_blocks:
            block.functional.check(bound)
        noisy_partials = self.levels.has(GRADIENT_NOISE)
        data.refuse_contradictions(self.levels.has(VALUE_NOISE), noisy_partials)
        data = without_blind_directions(data, self.kernel, self.trend, noisy_partials)
        self.data = data

        basis = self._basis()
        if may_be_anchored and not data.has_any_value:
            spanned = basis * data.row_scales.unsqueeze(-1)
            self.trend = WithoutConstant.of(self.trend, data.x, spanned) or self.trend
            basis = self._basis()

        # An ordinary fit is taken out first, so that a large offset costs no digits later.
        scales = data.row_scales
        estimates_variance = options.variance is None
        self.offset = least_squares(basis, data.targets, scales, spare=int(estimates_variance))
        self.residuals = data.targets - basis @ self.offset

        limits = torch.finfo(basis.dtype)
        rounding = _ROUNDINGS * limits.eps * (data.targets * scales).abs().max()
        floor = rounding.square() + limits.tiny**_LEAST_VARIANCE_POWER
        self.spread = (self.residuals * scales).square().mean().maximum(floor)
        self.criterion = Criterion(
            basis,
            restricted=options.restricted,
            profiled=estimates_variance and not data.has_known_noise,
            nugget=self._nugget(),
            floor=floor,
            log_volume=self.trend.log_volume,
        )

    def _basis(self) -> Tensor:
        return joined([self.trend.rows(group) for group in self.data.groups], -2)

    @property
    def anchor(self) -> Tensor | None:
        """The ``(d,)`` first run, where the function is 0, if the data leave its constant open."""
        return self.data.x[0].clone() if isinstance(self.trend, WithoutConstant) else None

    def on_subset(self, points: Tensor) -> "Problem":
        """The problem on some of the points, sharing this one's hyperparameters."""
        part: Problem = copy.copy(self)
        part._observe(self.data.subset(points), may_be_anchored=not self.data.has_any_value)
        part.rows = points if self.rows is None else self.rows[points]
        return part

    def on_sample(self, rows: int) -> "Problem":
        """On a fixed random sample of about this many observations; more if the trend needs it."""
        data = self.data
        if len(data) <= rows:
            return self
        order = shuffled(data.x)
        count = max(2, rows * len(data.x) // len(data))
        while count < len(data.x):
            try:
                return self.on_subset(order[:count])
            except ValueError:
                count *= 2
        return self

    def limit_nugget(self, rows: int) -> None:
        """Make the default nugget that of a matrix of at most this many rows."""
        self._nugget_rows = rows
        self.criterion = replace(self.criterion, nugget=self._nugget())

    def _nugget(self) -> float:
        if self.options.nugget is not None:
            return self.options.nugget
        return safe_nugget(min(len(self.data), self._nugget_rows), self.data.x.dtype)

    def without_copies(self) -> "Problem":
        """The problem on the runs that count, each listed once."""
        is_original = self.data.is_original
        if is_original.all():
            return self
        return self.on_subset(is_original.nonzero()[:, 0].to(self.data.x.device))

    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self, self.data.x, prefixes=("kernel.", "levels."))

    def labels(self, inputs: Sequence[str]) -> list[str]:
        """The hyperparameters' names, with each input's name in place of its index."""
        active = tree.active_columns(self.kernel, tuple(range(len(inputs))))
        columns_of: dict[Any, Any] = dict(tree.walk(self.kernel, active))
        columns_of[self.levels] = range(len(inputs))
        for part, columns in list(columns_of.items()):
            if hasattr(part, "warping"):
                columns_of[part.warping] = columns
        labels = []
        for entry in self.hyperparameters().entries:
            owner = entry.owners[0][0]
            names = [inputs[column] for column in columns_of.get(owner, ())]
            if names and (classes := getattr(owner, "classes", None)):
                names = _joined_by_class(names, classes)
            if entry.raw.numel() == len(names) > 1:
                labels += [f"{entry.name}[{name}]" for name in names]
            else:
                labels += entry.names()
        return labels

    @property
    def has_gradient(self) -> bool:
        """Whether the kernel has a partial in every input."""
        d = self.data.x.shape[1]
        try:
            tree.bind(self.kernel, self.data.x).check_partials(tuple(range(d)), d)
        except (TypeError, ValueError):
            return False
        return True

    @property
    def takes_batches(self) -> bool:
        """Whether :meth:`snapshot` can hold many values of the hyperparameters at once."""
        kernels = (part for part in self.kernel.modules() if isinstance(part, Kernel))
        return not any(map(tree.is_foreign, kernels))

    def process(self) -> Process:
        """Differentiable in the parameters, and for the observations alone."""
        kernel = tree.bind(self.kernel, self.data.x, derivatives=self.data.has_derivatives)
        return self.levels.apply_to(kernel)

    @full_precision
    def system(self, process: Process | None = None) -> System:
        """The covariance and targets under ``process``, or differentiably in the parameters."""
        process = process or self.process()
        return System(process.matrix(self.data), process.noise_on(self.data), self.residuals)

    @torch.no_grad()
    def factorise(self, process: Process | None = None) -> Factor:
        return Factor(self.system(process), self.criterion)

    @torch.no_grad()
    def snapshot(self, tau: Tensor | None = None) -> Process:
        """The process, cut off from autograd and from later changes.

        It is at the current hyperparameters, or at ``tau``, or a batch for each row of ``tau``.
        """
        if tau is None:
            return self.levels.apply_to(tree.bind(self.kernel, self.data.x, snapshot=True))
        free = self.hyperparameters()

        def at(row: Tensor) -> Process:
            with free.at(row):
                return self.snapshot()

        def numbers(row: Tensor) -> tuple[Tensor, Tensor]:
            process = at(row)
            return process.kernel.theta, process.noise

        first = at(torch.atleast_2d(tau)[0])
        if tau.ndim == 1:
            return first
        theta_holds_all = first.kernel.formula.self_contained and not first.kernel.learnt_features
        if not theta_holds_all or not len(free):
            return Process.stack([first, *map(at, tau[1:])])
        theta, noise = torch.func.vmap(numbers)(tau)
        return Process(replace(first.kernel, theta=theta), noise, first.ranges)


def _joined_by_class(names: Sequence[str], classes: Sequence[int]) -> list[str]:
    """For each class of tied inputs, their names together."""
    return [
        ", ".join(name for name, own in zip(names, classes) if own == label)
        for label in sorted(set(classes))
    ]
