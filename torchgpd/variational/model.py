"""A ready variational model, whose starting values and step sizes suit inputs in any units."""

import torch
from gpytorch import kernels as stock
from gpytorch import means, variational
from gpytorch.constraints import Positive
from gpytorch.models import ApproximateGP
from torch import Tensor, nn

from torchgpd.kernels import MaternKernel, ScaleKernel, tree
from torchgpd.runtime import input_ranges
from torchgpd.variational.prior import partial_dims
from torchgpd.variational.strategy import DerivativeVariationalStrategy, as_inducing_points

DISTRIBUTIONS = {
    "cholesky": variational.CholeskyVariationalDistribution,
    "mean_field": variational.MeanFieldVariationalDistribution,
    "natural": variational.NaturalVariationalDistribution,
    "tril_natural": variational.TrilNaturalVariationalDistribution,
}
# A lengthscale starts at this many of its input's ranges, times √d. Two points drawn evenly from
# the box are then about one lengthscale apart, in any dimension.
_START_LENGTHSCALE = 0.4
# Inducing points move in units of this many ranges: about a standard deviation.
_MOVE_UNIT = 0.25


class VariationalGP(ApproximateGP):
    """A sparse variational process, to train on minibatches of values and gradients.

    At ``(b, d)`` points it gives a ``MultitaskMultivariateNormal`` of shape ``(b, 1 + d)``: each
    value, and then its partials. Use it with ``MultitaskGaussianLikelihood(1 + d)``.

    Args:
        Z: The ``(m, d)`` inducing points, such as some of the runs. The model takes their dtype
            and device. Their steps scale with their range, so one learning rate suits all inputs.
        kernel: One of torchgpd's, plain or in a ``GradientKernel``; it becomes ``covar_module``.
            By default a scaled Matérn 5/2, whose lengthscales start from the range of ``Z``.
        mean: It becomes ``mean_module``; by default a ``ConstantMean``.
        distribution: ``"cholesky"`` or ``"mean_field"``, for Adam; ``"natural"`` or
            ``"tril_natural"``, for ``gpytorch.optim.NGD``.
        learn_inducing_locations: Whether the inducing points move.

    Example:
        >>> import gpytorch
        >>> x, targets = torch.rand(50, 2), torch.randn(50, 3)
        >>> model = VariationalGP(x[:10])
        >>> likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3)
        >>> elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=50)
        >>> (-elbo(model(x[:16]), targets[:16])).backward()
        >>> model(x[:4]).mean.shape
        torch.Size([4, 3])
    """

    def __init__(
        self,
        Z: Tensor,
        kernel: stock.Kernel | None = None,
        *,
        mean: nn.Module | None = None,
        distribution: str = "cholesky",
        learn_inducing_locations: bool = True,
    ) -> None:
        Z = as_inducing_points(Z)
        if Z.ndim != 2:
            raise ValueError(f"Z must have the shape (m, d), but it has {tuple(Z.shape)}.")
        if distribution not in DISTRIBUTIONS:
            raise ValueError(
                f"distribution must be in {list(DISTRIBUTIONS)}, not {distribution!r}."
            )
        if not isinstance(kernel, stock.Kernel | None):
            raise TypeError(f"kernel must be a kernel such as MaternKernel(), not {kernel!r}.")
        if isinstance(mean, type):
            raise TypeError(f"mean must be a module such as ConstantMean(), not {mean!r}.")
        whitened = DISTRIBUTIONS[distribution](len(Z))
        super().__init__(_UnitlessStrategy(self, Z, whitened, learn_inducing_locations))
        self.mean_module = means.ConstantMean() if mean is None else mean
        self.covar_module = _default_kernel(Z) if kernel is None else kernel
        self.to(Z)
        _refuse_if_rough(self.covar_module, Z)


class _UnitlessStrategy(DerivativeVariationalStrategy):
    """Its parameter is how far the inducing points have moved, relative to their range.

    Adam's steps have one size in every parameter, which would throw the points out of a narrow
    input's range, and leave them still in a wide one's.
    """

    def __init__(
        self,
        model: ApproximateGP,
        points: Tensor,
        distribution: nn.Module,
        learn: bool,
    ) -> None:
        super().__init__(model, points, distribution, learn_inducing_locations=False)
        del self.inducing_points  # The property takes the buffer's place.
        self.register_buffer("inducing_start", points.clone())
        self.register_buffer("inducing_units", _MOVE_UNIT * input_ranges(points))
        if learn:
            self.register_parameter("inducing_moves", nn.Parameter(torch.zeros_like(points)))
        else:
            self.register_buffer("inducing_moves", torch.zeros_like(points))

    @property
    def inducing_points(self) -> Tensor:
        """Where they are now, in the inputs' units."""
        return self.inducing_start + self.inducing_units * self.inducing_moves


def _default_kernel(Z: Tensor) -> stock.Kernel:
    """Its raw parameters are logarithms, so that a step changes each by a like fraction."""
    d = Z.shape[-1]
    matern = MaternKernel(2.5, ard_num_dims=d, lengthscale_constraint=_by_logarithm())
    kernel = ScaleKernel(matern, outputscale_constraint=_by_logarithm()).to(Z)
    matern.lengthscale = _START_LENGTHSCALE * d**0.5 * input_ranges(Z)
    return kernel


def _by_logarithm() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _refuse_if_rough(kernel: stock.Kernel, Z: Tensor) -> None:
    """Fails when the model is made, and not only at its first step."""
    tree.bind(kernel, Z).check_partials(partial_dims(kernel, Z.shape[-1]), Z.shape[-1])
