"""A model's data, transforms and fit, which must stay in step."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils.assorted import fantasize as fantasize_flag
from gpytorch.models import GP
from torch import Tensor, nn

from torchgpd.bo import input_transforms, outcome_transforms
from torchgpd.bo.belief import Belief
from torchgpd.bo.likelihood import Mirror
from torchgpd.bo.runs import Runs
from torchgpd.bo.transforms import Transforms
from torchgpd.models import Kriging
from torchgpd.runtime import differentiating, torch_private

_TRANSFORMS = "input_transform", "outcome_transform"


class Trained(GP, GPyTorchModel):
    """It keeps the runs in the user's units, and a belief in those that the transforms lead to."""

    def __init__(
        self,
        runs: Runs,
        draws: int,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__()
        self._runs: tuple[Runs, ...] = (runs,)  # The training runs, then any that were added.
        self._draws = draws
        self._options: dict[str, Any] = options | {"kernel": copy.deepcopy(options.get("kernel"))}
        self._fit_options: dict[str, Any] | None = None
        self.likelihood = Mirror()
        transforms = Transforms(
            self._learned("input_transform", input_transform),
            self._learned("outcome_transform", outcome_transform),
        )
        self._adopt(self._built(transforms))
        self._hold(transforms)

    # The transforms.

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _TRANSFORMS:
            self._assign(name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _TRANSFORMS and hasattr(self, name):
            self._assign(name, None)
        else:
            super().__delattr__(name)

    @differentiating
    def _learned(self, name: str, transform: Any) -> Any:
        if transform is None:
            return None
        if name == "input_transform":
            return input_transforms.learned(transform, self._runs[0].X)
        return outcome_transforms.learned(transform, self._runs[0].y)

    @differentiating
    def _assign(self, name: str, transform: Any) -> None:
        """If the data move, the old hyperparameters mean nothing, so a fitted model is refitted."""
        old, field = self._held(), "inputs" if name == "input_transform" else "outcomes"
        new = replace(old, **{field: self._learned(name, transform)})
        if not new.change_nothing(old, self._runs, self.objective.data):
            before, kriging = self._belief.kriging, self._built(new)
            if self._fit_options is not None or before.solved.warm:
                self._fit(kriging, self._fit_options or {})
            else:
                if kriging.data.x.shape[1] == before.data.x.shape[1]:
                    kriging.kernel.load_state_dict(before.kernel.state_dict())  # If set by hand.
                self._adopt(kriging)
        self._hold(new)

    def _hold(self, transforms: Transforms) -> None:
        # BoTorch asks hasattr, so an absent transform must not be stored as None.
        children = torch_private.registries(self)[2]
        for name, transform in zip(_TRANSFORMS, (transforms.inputs, transforms.outcomes)):
            children.pop(name, None)
            if transform is not None:
                children[name] = transform

    def _held(self) -> Transforms:
        return Transforms(*map(torch_private.registries(self)[2].get, _TRANSFORMS))

    def _transforms(self) -> Transforms:
        transforms = self._held()
        if transforms and not transforms.lead_to(self._runs[0], self.objective.data):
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
        for transform in vars(self._held()).values():
            if transform is not None:
                transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap the training inputs here."""

    # The data and the fit.

    def _built(self, transforms: Transforms) -> Kriging:
        return Kriging(**transforms.observations(self._runs).arguments(), **self._options)

    def _adopt(self, kriging: Kriging) -> None:
        self._belief, self.objective = Belief(kriging, self._draws), kriging.likelihood

    def _fit(self, kriging: Kriging, options: dict[str, Any]) -> None:
        self._adopt(kriging.fit(**options))
        self._fit_options = options
        self.likelihood = Mirror(self._belief.usual_noise())

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        return self  # Analytic acquisitions cast their model to the dtype of each candidate.

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        # Models that were conditioned from this one share these parts.
        self._adopt(copy.deepcopy(self._belief.joined()))
        self._hold(transforms := copy.deepcopy(self._held()))
        self.likelihood = copy.deepcopy(self.likelihood)
        strict = args[0] if args else kwargs.get("strict", True)
        found = nn.Module.load_state_dict(self, state_dict, strict)
        if not transforms.lead_to(self._runs[0], self.objective.data):
            kriging = self._built(transforms)
            kriging.likelihood.load_state_dict(self.objective.state_dict())
            self._adopt(kriging)
        self._fit_options = self._fit_options or {}
        return found

    @property
    def kriging(self) -> Kriging:
        """The same model as a :class:`torchgpd.Kriging`, in the units of any transforms."""
        self._transforms()
        return self._belief.joined()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The points, as they were given."""
        return (torch.cat([runs.X for runs in self._runs if runs.X.ndim == 2]),)

    @property
    def train_targets(self) -> Tensor:
        """The values, after any outcome transform."""
        added = [runs.y[:, 0] for runs in self._belief.added if runs.y.ndim == 2]
        return torch.cat([self.objective.data.y, *added])

    @property
    def gradient_dims(self) -> tuple[int, ...]:
        """The inputs in which the training data hold any partial."""
        fitted = self._runs[: len(self._runs) - len(self._belief.added)]
        return tuple(sorted({dim for runs in fitted for dim in runs.dims}))

    @differentiating
    def fit(self, **options: Any) -> Self:
        """As ``Kriging.fit``. Models that were conditioned from this one are left as they are."""
        self._fit(copy.deepcopy(self.kriging), options)
        return self.eval()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        self.fit()
        return mll.eval()
