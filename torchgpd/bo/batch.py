"""Independent models on a batch of data sets, as ``batch_cross_validation`` builds."""

import itertools
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.models import GP
from torch import Tensor, nn

from torchgpd.bo.distributions import normal
from torchgpd.bo.training import PlaceholderLikelihood
from torchgpd.bo.transforms import is_affine


class BatchedDataMixin:
    """Makes a model's constructor return a :class:`KrigingBatch` if the points have a batch.

    On the model itself, this ``__new__`` would hide the signature of its ``__init__``.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        X: Any = args[0] if args else kwargs.get("train_X")
        if getattr(X, "ndim", 0) > 2:
            return KrigingBatch(cls, torch.Size(X.shape[:-2]), args, kwargs)
        return super().__new__(cls)


def _argument_at(value: Any, shape: torch.Size, index: tuple[int, ...]) -> Any:
    """One model's part of an argument. What has no batch dimensions serves all."""
    if getattr(value, "ndim", 0) <= 2:
        return value
    if value.shape[:-2] != shape:
        given = tuple(value.shape)
        raise ValueError(f"The data must share the batch shape {tuple(shape)}; got {given}.")
    return value[index]


class KrigingBatch(GP, GPyTorchModel):
    """A batch that fits and predicts. For anything else, take one of its ``models``."""

    def __init__(
        self, model_class: type, shape: torch.Size, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        super().__init__()
        if not is_affine(kwargs.get("outcome_transform")):
            raise ValueError("A batch of models takes no outcome transform but Standardize.")
        self.models: Any = nn.ModuleList()
        for index in itertools.product(*map(range, shape)):
            own_kwargs = {name: _argument_at(value, shape, index) for name, value in kwargs.items()}
            own_args = [_argument_at(value, shape, index) for value in args]
            self.models.append(model_class(*own_args, **own_kwargs))
        self.likelihood = PlaceholderLikelihood()
        self._shape = shape
        self._num_outputs = 1
        self._is_ensemble = bool(self.models[0].batch_shape)

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape + self.models[0].batch_shape

    def fit(self, **options: Any) -> "KrigingBatch":
        for model in self.models:
            model.fit(**options)
        return self.eval()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        self.fit()
        return mll.eval()

    def load_state_dict(self, state_dict: Any, strict: bool = True, *_: Any, **__: Any) -> Any:
        incompatible_keys = nn.Module.load_state_dict(self, state_dict, strict)
        for model in self.models:
            model.load_state_dict(model.state_dict())  # Its data must follow its transforms.
        return incompatible_keys

    def condition_on_observations(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("A batch of models cannot be conditioned; use its .models.")

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Each model's part of ``(..., *batch, q, k)`` values."""
        batch = torch.broadcast_shapes(values.shape[:-2], self._shape)
        if batch[-len(self._shape) :] != self._shape:
            raise ValueError(f"X's batch must end in {tuple(self._shape)}; got {tuple(batch)}.")
        return values.expand(*batch, -1, -1).flatten(-2 - len(self._shape), -3).unbind(-3)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """Each model's posterior at its own part of ``(..., *batch, q, d)`` points."""
        noises: Any = [observation_noise] * len(self.models)
        if isinstance(observation_noise, Tensor):
            noises = self._split(torch.atleast_2d(observation_noise))
        normals = [
            model.posterior(x, output_indices, noise).distribution
            for model, x, noise in zip(self.models, self._split(X), noises)
        ]
        axis = normals[0].mean.ndim - 1
        if self._is_ensemble:
            axis -= 1  # The members stay the last batch dimension.
        mean = torch.stack([part.mean for part in normals], axis)
        covariance = torch.stack([part.covariance_matrix for part in normals], axis)
        batch = normal(mean.unflatten(axis, self._shape), covariance.unflatten(axis, self._shape))
        posterior_class = GaussianMixturePosterior if self._is_ensemble else GPyTorchPosterior
        posterior = posterior_class(batch)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior
