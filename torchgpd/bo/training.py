"""A BoTorch model's training data, transforms and fit, which must stay in step."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils.assorted import fantasize as fantasize_flag
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from torchgpd.bo.incremental import BatchedRuns, IncrementalKriging
from torchgpd.bo.transforms import Transforms, trained_input_transform, trained_outcome_transform
from torchgpd.gp import Observations
from torchgpd.models import Kriging
from torchgpd.runtime import differentiating, torch_private

_TRANSFORM_NAMES = "input_transform", "outcome_transform"
# What the likelihood shows before a fit. No prediction reads it.
_UNFITTED_NOISE = 1e-6
# GPyTorch's constraint cannot hold a noise of zero.
_SMALLEST_NOISE = 1e-300


class PlaceholderLikelihood(GaussianLikelihood):
    """The likelihood that BoTorch asks every model for. It only reports the model's noise."""

    def __init__(self, noise: float = _UNFITTED_NOISE, run_noise: Tensor | None = None) -> None:
        super().__init__(noise_constraint=Positive())
        self.double().requires_grad_(False)
        self.noise = torch.tensor(max(noise, _SMALLEST_NOISE), dtype=torch.float64)
        if run_noise is not None:
            run_noise = run_noise.clamp_min(torch.finfo(run_noise.dtype).tiny)
        self.run_noise = run_noise

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if self.run_noise is None or base_shape != self.run_noise.shape or "noise" in kwargs:
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        return DiagLinearOperator(self.run_noise)


class TrainableGP(GP, GPyTorchModel):
    """The base of ``KrigingModel``: runs in the user's units, and a process in transformed ones."""

    def __init__(
        self,
        data: Observations,
        draws: int,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__()
        self._train_data = data
        self._added_runs: tuple[BatchedRuns, ...] = ()
        self._draws = draws
        self._options: dict[str, Any] = options | {"kernel": copy.deepcopy(options.get("kernel"))}
        self._fit_options: dict[str, Any] | None = None  # None until fitted or loaded.
        self.likelihood = PlaceholderLikelihood()
        transforms = self._with_transform(Transforms(), "input_transform", input_transform)
        transforms = self._with_transform(transforms, "outcome_transform", outcome_transform)
        self._set_kriging(self._new_kriging(transforms))
        self._store_transforms(transforms)

    # The transforms.

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _TRANSFORM_NAMES:
            self._assign_transform(name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _TRANSFORM_NAMES and hasattr(self, name):
            self._assign_transform(name, None)
        else:
            super().__delattr__(name)

    @differentiating
    def _with_transform(self, old: Transforms, name: str, transform: Any) -> Transforms:
        if name == "input_transform":
            return replace(old, inputs=trained_input_transform(transform, self._train_data.x))
        return replace(old, outcomes=trained_outcome_transform(transform, self._train_data.y))

    @differentiating
    def _assign_transform(self, name: str, transform: Any) -> None:
        """If the data move, the old hyperparameters mean nothing, so a fitted model is refitted."""
        old = self._stored_transforms()
        new = self._with_transform(old, name, transform)
        if not new.agree_with(old, self._train_data, self._added_runs, self.objective.data):
            before = self._gp.kriging
            kriging = self._new_kriging(new)
            if self._fit_options is not None or before.solved.is_fitted:
                self._fit(kriging, self._fit_options or {})
            else:
                if kriging.data.x.shape[1] == before.data.x.shape[1]:
                    kriging.kernel.load_state_dict(before.kernel.state_dict())  # If set by hand.
                self._set_kriging(kriging)
        self._store_transforms(new)

    def _store_transforms(self, transforms: Transforms) -> None:
        # BoTorch asks hasattr, so an absent transform must not be stored as None.
        _, _, children = torch_private.registries(self)
        for name, transform in zip(_TRANSFORM_NAMES, (transforms.inputs, transforms.outcomes)):
            children.pop(name, None)
            if transform is not None:
                children[name] = transform

    def _stored_transforms(self) -> Transforms:
        _, _, children = torch_private.registries(self)
        return Transforms(children.get("input_transform"), children.get("outcome_transform"))

    def _checked_transforms(self) -> Transforms:
        transforms = self._stored_transforms()
        if transforms and not transforms.reproduce(self._train_data, self.objective.data):
            raise ValueError("A transform was changed in place. Assign it to the model again.")
        return transforms

    def transform_inputs(self, X: Tensor, input_transform: nn.Module | None = None) -> Tensor:
        """``X`` as the process sees it."""
        if input_transform is None and fantasize_flag.on():
            return X  # Joint entropy search conditions on the result, which transforms it anyway.
        return super().transform_inputs(X, input_transform)

    def train(self, mode: bool = True) -> Self:
        """The mode changes no number. Transforms learn once, when the model is given them."""
        nn.Module.train(self, mode)
        transforms = self._stored_transforms()
        for transform in (transforms.inputs, transforms.outcomes):
            if transform is not None:
                transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap the training inputs here."""

    # The data and the fit.

    def _new_kriging(self, transforms: Transforms) -> Kriging:
        data = transforms.observations(self._train_data, self._added_runs)
        return Kriging(data, None, **self._options)

    def _set_kriging(self, kriging: Kriging) -> None:
        self._gp = IncrementalKriging(kriging, self._draws)
        self.objective = kriging.likelihood  # As a child, it puts the fit in the state_dict.

    def _fit(self, kriging: Kriging, options: dict[str, Any]) -> None:
        self._set_kriging(kriging.fit(**options))
        self._fit_options = options
        self.likelihood = PlaceholderLikelihood(self._gp.mean_noise_variance())

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        return self  # Analytic acquisitions cast their model to the dtype of each candidate.

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        # Copied first, as models that were conditioned from this one share these parts.
        self._set_kriging(copy.deepcopy(self._gp.joined()))
        transforms = copy.deepcopy(self._stored_transforms())
        self._store_transforms(transforms)
        self.likelihood = copy.deepcopy(self.likelihood)

        strict = args[0] if args else kwargs.get("strict", True)
        incompatible_keys = nn.Module.load_state_dict(self, state_dict, strict)
        if not transforms.reproduce(self._train_data, self.objective.data):
            kriging = self._new_kriging(transforms)
            kriging.likelihood.load_state_dict(self.objective.state_dict())
            self._set_kriging(kriging)
        self._fit_options = self._fit_options or {}
        return incompatible_keys

    @property
    def kriging(self) -> Kriging:
        """The same model as a :class:`torchgpd.Kriging`, in the units of any transforms."""
        self._checked_transforms()
        return self._gp.joined()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The points, as they were given."""
        added = [runs.X for runs in self._added_runs if runs.X.ndim == 2]
        return (torch.cat([self._train_data.x, *added]),)

    @property
    def train_targets(self) -> Tensor:
        """The values, after any outcome transform."""
        added = [runs.y[:, 0] for runs in self._gp.added if runs.y.ndim == 2]
        return torch.cat([self.objective.data.y, *added])

    @property
    def gradient_dims(self) -> tuple[int, ...]:
        """The inputs in which the training data hold any partial."""
        # Added runs become training data when the model is fitted again.
        fitted_count = len(self._added_runs) - len(self._gp.added)
        dims = set(self._train_data.dims)
        for runs in self._added_runs[:fitted_count]:
            dims.update(runs.dims)
        return tuple(sorted(dims))

    @differentiating
    def fit(self, **options: Any) -> Self:
        """As ``Kriging.fit``. Models that were conditioned from this one are left as they are."""
        self._fit(copy.deepcopy(self.kriging), options)
        return self.eval()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        self.fit()
        return mll.eval()
