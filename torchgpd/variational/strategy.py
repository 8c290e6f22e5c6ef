"""The whitened variational strategy, for a process that is observed with its partials.

With ``K(Z, Z) = L Lᵀ``, the inducing values are their prior mean plus ``L v``. A priori ``v`` is
standard normal, and the variational distribution is ``N(μ, S)``. With the features
``A = K(x, Z) L⁻ᵀ``, the process then has the mean ``m(x) + A μ`` and the covariance
``K(x, x) + A (S - I) Aᵀ``.
"""

from dataclasses import replace

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP
from gpytorch.variational import (
    DeltaVariationalDistribution,
    _VariationalDistribution,
    _VariationalStrategy,
)
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from torchgpd.kernels import tree
from torchgpd.kernels.bound import append_features
from torchgpd.runtime import InfeasibleError, cholesky, full_precision
from torchgpd.variational.distribution import JointNormal
from torchgpd.variational.prior import read_prior, require_pointwise_mean
from torchgpd.variational.update import updates

# The default jitter, in roundings for each inducing point, of which it counts at least a few.
_JITTER_ROUNDINGS = 2
_MIN_JITTER_POINTS = 32
# With less, the features of nearly coincident inducing points would swing at each step.
_MIN_JITTER = 1e-10


def as_inducing_points(points: Tensor) -> Tensor:
    """``(..., m, d)`` finite points in floating point, cut off from any graph."""
    points = torch.as_tensor(points).detach()
    if not points.is_floating_point():
        points = points.to(torch.get_default_dtype())
    if points.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"The inducing points must be float32 or float64, not {points.dtype}.")
    if points.ndim == 1:
        points = points.unsqueeze(-1)
    if points.ndim == 0 or points.numel() == 0:
        raise ValueError(f"The inducing points must be (m, d), not {tuple(points.shape)}.")
    if not points.isfinite().all():
        raise ValueError("The inducing points must be finite.")
    return points


class DerivativeVariationalStrategy(_VariationalStrategy):
    """GPyTorch's ``VariationalStrategy``, for targets that hold a value and its partials.

    At ``(b, d)`` points, the model gives a ``MultitaskMultivariateNormal`` of shape ``(b, 1 + d)``.
    Its means and variances cost ``O(b d m²)``; its joint covariance is formed only on request.
    The inducing variables are whitened values, and start as the variational distribution has them.

    Args:
        model: An ``ApproximateGP``. Its ``forward`` returns a normal distribution of a mean and
            ``kernel(x)``; or it has no ``forward``, but a ``mean_module`` and a ``covar_module``.
            The kernel is one of torchgpd's, plain or in a ``GradientKernel``, whose
            ``gradient_dims`` then choose the partials. The mean treats each point on its own, and
            gives values alone, which autograd differentiates, or their partials too.
        inducing_points: ``(m, d)``.
        variational_distribution: Of ``m`` values: Cholesky, mean-field, natural or tril-natural.
        learn_inducing_locations: Whether the inducing points are parameters.
        jitter_val: What is added to the inducing values' variances, relative to their mean. By
            default it is 1e-10 in float64, and in float32 about ``m`` times 2e-7.

    Example:
        >>> import gpytorch
        >>> class Model(gpytorch.models.ApproximateGP):
        ...     def __init__(self, Z):
        ...         q = gpytorch.variational.CholeskyVariationalDistribution(len(Z))
        ...         super().__init__(DerivativeVariationalStrategy(self, Z, q))
        ...         self.mean_module = gpytorch.means.LinearMean(2)
        ...         self.covar_module = ScaleKernel(RBFKernel())
        >>> Model(torch.rand(8, 2))(torch.rand(5, 2)).variance.shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        model: ApproximateGP,
        inducing_points: Tensor,
        variational_distribution: _VariationalDistribution,
        learn_inducing_locations: bool = True,
        jitter_val: float | None = None,
    ) -> None:
        inducing_points = as_inducing_points(inducing_points)
        _check_distribution(variational_distribution, inducing_points.shape[-2])
        if jitter_val is not None and not jitter_val >= 0:
            raise ValueError(f"jitter_val must not be negative, but it is {jitter_val}.")
        super().__init__(
            model, inducing_points, variational_distribution, learn_inducing_locations, jitter_val
        )
        # GPyTorch's distributions are made equal to the whitened prior. Its strategies add random
        # numbers at the first call, which would differ from rank to rank.
        self.variational_params_initialized.fill_(1)
        self._checked_modes: set[bool] = set()  # Values of ``training`` in which the mean passed.

    @property
    def jitter_val(self) -> float:
        """The jitter on the inducing values' variances, relative to their mean."""
        if self._jitter_val is not None:
            return self._jitter_val
        count = max(self.inducing_points.shape[-2], _MIN_JITTER_POINTS)
        rounding = torch.finfo(self.inducing_points.dtype).eps
        return max(_JITTER_ROUNDINGS * count * rounding, _MIN_JITTER)

    @jitter_val.setter
    def jitter_val(self, jitter_val: float | None) -> None:
        self._jitter_val: float | None = jitter_val

    # Nothing is cached, so nothing goes stale, and no graph stands in the way of a copy.

    @property
    def prior_distribution(self) -> MultivariateNormal:
        """Of the whitened inducing values: standard normal."""
        zeros = self.inducing_points.new_zeros(self._variational_distribution.shape())
        return MultivariateNormal(zeros, DiagLinearOperator(torch.ones_like(zeros)))

    @property
    def variational_distribution(self) -> MultivariateNormal:
        """Of the whitened inducing values."""
        return self._variational_distribution()

    @full_precision
    def kl_divergence(self) -> Tensor:
        """Of the variational distribution from the prior."""
        whitened = self.variational_distribution
        covariance = whitened.lazy_covariance_matrix
        moments = covariance.diagonal(dim1=-2, dim2=-1) + whitened.mean.square()
        return ((moments - 1).sum(-1) - covariance.logdet()) / 2

    def __call__(
        self, x: Tensor, prior: bool = False, diag: bool = True, **kwargs: object
    ) -> JointNormal:
        """The values and partials at ``x``. The covariance is lazy, so ``diag`` changes nothing."""
        return self.forward(x, prior=prior, **kwargs)

    @full_precision
    def forward(self, x: Tensor, prior: bool = False, **kwargs: object) -> JointNormal:
        inducing_points = self.inducing_points
        self._check_points(x, inducing_points)
        members = self._variational_distribution.batch_shape
        batch = torch.broadcast_shapes(x.shape[:-2], inducing_points.shape[:-2], members)
        x = x.expand(*batch, -1, -1)
        kernel, dims, mean = read_prior(self.model, x, **kwargs)
        if self.training not in self._checked_modes and x.shape[-2] > 1:
            require_pointwise_mean(self.model, x, **kwargs)
            self._checked_modes.add(self.training)

        bound = tree.bind(kernel, x)
        bound.check_partials(dims, x.shape[-1])
        if not bound.formula.self_contained:
            raise TypeError("DerivativeVariationalStrategy needs torchgpd's kernels alone.")
        # A feature map, such as a network, runs once on each set of points.
        x = append_features(x, bound.features)
        inducing_points = append_features(inducing_points, bound.features)
        bound = replace(bound, features=())
        covariance = bound.operator(x, x, dims)
        if prior:
            return JointNormal(mean, covariance)

        root = self._inducing_root(bound.matrix(inducing_points, inducing_points))
        cross = bound.matrix(x, inducing_points, dims, ())
        whitened = self.variational_distribution
        identity = torch.ones_like(whitened.mean).diag_embed()
        change = whitened.lazy_covariance_matrix.to_dense() - identity
        shift, update = updates(cross, root, whitened.mean, change)
        mean = mean + shift.unflatten(-1, mean.shape[-2:])
        return JointNormal(mean, SumLinearOperator(covariance, update))

    def _inducing_root(self, matrix: Tensor) -> Tensor:
        variances = matrix.diagonal(0, -2, -1)
        jitter = self.jitter_val * variances.mean(-1, keepdim=True)
        try:
            return cholesky(matrix, jitter.expand_as(variances))
        except InfeasibleError:
            if matrix.isfinite().all():
                cause = "is not positive definite. Use float64, or a larger jitter_val"
            else:
                cause = "is not finite. Check the data, and lower the learning rate"
            raise InfeasibleError(f"The covariance of the inducing values {cause}.") from None

    def _check_points(self, x: Tensor, inducing_points: Tensor) -> None:
        if x.ndim < 2 or x.shape[-1] != inducing_points.shape[-1]:
            wanted = f"(b, {inducing_points.shape[-1]}), like the inducing points"
            raise ValueError(f"x must have the shape {wanted}, but it has {tuple(x.shape)}.")
        for part in inducing_points, *self._variational_distribution.parameters():
            if (part.dtype, part.device) != (x.dtype, x.device):
                raise TypeError(
                    f"x is {x.dtype} on {x.device}, but the model has {part.dtype} on "
                    f"{part.device}. Convert x, or call model.to(x)."
                )


def _check_distribution(distribution: _VariationalDistribution, count: int) -> None:
    is_point = isinstance(distribution, DeltaVariationalDistribution)
    if is_point or not isinstance(distribution, _VariationalDistribution):
        raise TypeError(
            "variational_distribution must be one of GPyTorch's normal ones, such as "
            f"CholeskyVariationalDistribution({count}), not {type(distribution).__name__}."
        )
    if distribution.num_inducing_points != count:
        raise ValueError(
            f"The inducing variables are the values at the {count} inducing points, but the "
            f"variational distribution is of {distribution.num_inducing_points}."
        )
