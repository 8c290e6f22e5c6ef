"""A fitted Surrogate as a BoTorch model."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from torchgpd import models
from torchgpd.bo.distributions import independent_normals
from torchgpd.models.ensemble.scale_names import outside_domain
from torchgpd.runtime import as_tensor, full_precision, progress_default, refuse, warn

if TYPE_CHECKING:
    from torchgpd.models import Surrogate

_ROUNDING_MARGIN = 2  # Leaves the least eigenvalue as far above zero as it was below.
_NO_BATCHES = (
    "A SurrogateModel cannot be a batch of models, so it has no fantasies. Use a KrigingModel for "
    "look-ahead acquisitions such as the knowledge gradient; for pending points, pass X_pending to "
    "a Monte Carlo acquisition."
)


class SurrogateModel(Model):
    """A fitted :class:`torchgpd.Surrogate` as a BoTorch model, whose outputs are independent.

    Points are in the user's units, with a category as its place in ``categories_``. It computes in
    float64 on the surrogate's device, and answers in the dtype and on the device of the points.

    Attributes:
        surrogate: A copy, which a later fit of the original leaves alone.

    >>> X = torch.rand(12, 2)
    >>> model = SurrogateModel(Surrogate().fit(X, X.sin().sum(1), X.cos()))
    >>> model.posterior(torch.rand(5, 3, 2)).mean.shape
    torch.Size([5, 3, 1])
    """

    def __init__(self, surrogate: "Surrogate") -> None:
        if not isinstance(surrogate, models.Surrogate):
            raise TypeError(
                f"SurrogateModel takes a fitted Surrogate, not a {type(surrogate).__name__}. For "
                "one Gaussian process, use KrigingModel."
            )
        super().__init__()
        self._schema = surrogate.schema  # It refuses one that is not fitted.
        self.surrogate = copy.copy(surrogate)

    @property
    def num_outputs(self) -> int:
        return len(self._schema.targets)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """A joint normal at ``(..., q, d)`` points, with the moments of ``Surrogate.posterior``.

        ``observation_noise`` is True for a new run's noise, or its ``(..., q, outputs)`` variances.
        """
        if hasattr(self, "outcome_transform"):
            raise ValueError("A SurrogateModel takes no outcome_transform; give it scales instead.")
        outputs = [self.surrogate[place] for place in self._places(output_indices)]
        X = self.transform_inputs(self._checked_points(X))
        with progress_default(False):
            mean, covariance = self._moments(X, outputs)
            if isinstance(observation_noise, Tensor):
                covariance = covariance + _given_noise(observation_noise, mean).diag_embed()
            elif observation_noise:
                covariance = covariance + _own_noise(X, outputs, covariance).diag_embed()
        posterior = GPyTorchPosterior(independent_normals(mean.to(X), covariance.to(X)))
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _places(self, indices: Sequence[int] | None) -> list[int]:
        every = range(self.num_outputs)
        places = list(every if indices is None else map(int, indices))
        if not places or len(set(places)) < len(places) or not set(places) <= set(every):
            raise ValueError(f"The outputs must be distinct ones of {list(every)}, not {indices}.")
        return places

    def _checked_points(self, X: Any) -> Tensor:
        X = as_tensor("X", X)
        d = len(self._schema.inputs)
        if X.ndim < 2 or X.shape[-1] != d or not X.numel():
            raise ValueError(f"X must have shape (..., q, {d}), and a point; got {tuple(X.shape)}.")
        return X

    @full_precision
    def _moments(self, X: Tensor, outputs: list["Surrogate"]) -> tuple[Tensor, Tensor]:
        """``(..., outputs, q)`` means and ``(..., outputs, q, q)`` covariances."""
        flat = self._schema.points("X", X.flatten(0, -2), outputs[0].data.x)
        warn(outside_domain([one.outputs_[0].scales for one in outputs], self._schema, flat))
        points = flat.unflatten(0, X.shape[:-1])
        means = []
        covariances = []
        for one in outputs:
            function = one.random_function()
            mean, slope = function.output(function.means(flat).reshape(X.shape[:-1]))
            means.append(mean)
            stretches = slope.unsqueeze(-1) * slope.unsqueeze(-2)
            covariances.append(stretches * _semidefinite(function.covariance(points, points)))
        return torch.stack(means, -2), torch.stack(covariances, -3)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, dY: Tensor | None = None, noise: Tensor | None = None
    ) -> "SurrogateModel":
        """A model that has also seen ``(n, outputs)`` values at ``(n, d)`` points, as constants.

        ``dY`` and ``noise`` are the ``dy`` and ``y_var`` of ``Surrogate.condition``.
        """
        X = self._checked_points(X)
        Y = as_tensor("Y", Y)
        if X.ndim > 2 or Y.ndim > 2:
            raise NotImplementedError(_NO_BATCHES)
        if hasattr(self, "input_transform"):
            raise ValueError("Condition the model before it is given an input_transform.")
        runs = (part.detach() if isinstance(part, Tensor) else part for part in (X, Y, dY, noise))
        return SurrogateModel(self.surrogate.condition(*runs))

    def fantasize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: fantasies are a batch of models."""
        raise NotImplementedError(_NO_BATCHES)

    def subset_output(self, idcs: list[int]) -> Model:
        """A model of these outputs; of some but not all, a ``ModelList``."""
        places = self._places(idcs)
        if places == self._places(None):
            return self
        if hasattr(self, "input_transform"):
            raise ValueError("Choose the outputs before the model is given an input_transform.")
        each = [SurrogateModel(self.surrogate[place]) for place in places]
        return each[0] if len(each) == 1 else ModelList(*each)


def _semidefinite(covariance: Tensor) -> Tensor:
    """With the rounding made up for, which in a nearly exact model exceeds any relative jitter."""
    if not torch.linalg.cholesky_ex(covariance.detach()).info.any():
        return covariance
    least = torch.linalg.eigvalsh(covariance.detach())[..., :1]
    shortfall = _ROUNDING_MARGIN * (-least).clamp_min(0)
    return covariance + shortfall.expand(covariance.shape[:-1]).diag_embed()


def _own_noise(X: Tensor, outputs: list["Surrogate"], covariance: Tensor) -> Tensor:
    """``(..., outputs, q)``: what a new run's variance adds to the function's."""
    of_runs = [one.posterior(X.flatten(0, -2), noise=True).variance for one in outputs]
    variances = torch.stack(of_runs, -1).unflatten(0, X.shape[:-1]).mT
    return (variances - covariance.diagonal(0, -2, -1)).clamp_min(0)


def _given_noise(noise: Tensor, mean: Tensor) -> Tensor:
    """The user's variances, laid out as the ``(..., outputs, q)`` means."""
    refuse("observation_noise", ~(noise.isfinite() & (noise >= 0)), "not a variance")
    shape = mean.mT.shape
    try:
        return noise.to(mean).expand(shape).mT
    except RuntimeError:
        need = f"must broadcast to {tuple(shape)}"
        raise ValueError(f"observation_noise {need}; got {tuple(noise.shape)}.") from None
