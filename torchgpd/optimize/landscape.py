"""The global search's models of all the outputs, over the whole unit cube."""

import contextlib
import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.kernels import MaternKernel, RBFKernel, ScaleKernel
from torchgpd.optimize.limits import Evidence
from torchgpd.optimize.local.region import Region, first_penalties, merit
from torchgpd.runtime import as_array, silenced, sobol


def _two_scales(d: int) -> Kernel:
    """A Matérn kernel plus small ripples, which would otherwise dictate its lengthscales."""
    length, share = (LogNormalPrior(math.log(m), s) for m, s in ((0.05, 1.0), (1e-4, 4.0)))
    ripples = ScaleKernel(RBFKernel(lengthscale_prior=length), outputscale_prior=share)
    ripples.base_kernel.lengthscale, ripples.outputscale = 0.05, 1e-3
    return MaternKernel(ard_num_dims=d) + ripples


@dataclass(frozen=True)
class Landscape:
    """A model of each output, less its ``origin`` and over its ``scale``.

    BoTorch's acquisitions hold absolute floors, which that unit scale keeps clear of. ``best`` is
    the best run's point, and the objective's origin is that run's merit.
    """

    models: list[Any]
    origins: Array
    scales: Array
    best: Tensor
    penalties: Array

    def moments(self, x: Array) -> tuple[Array, Array]:
        """``(q, 1 + m)`` means and standard deviations."""
        found = [model.kriging.predict(self.best.new_tensor(x)) for model in self.models]
        mean, std = (
            as_array(torch.stack(each, 1)) for each in zip(*((p.mean, p.std) for p in found))
        )
        return self.origins + self.scales * mean, self.scales * std

    def outputs(self, x: Array) -> tuple[Array, Array]:
        """The means and their Jacobian, at one point."""
        point = self.best.new_tensor(x[None])
        found = [model.kriging.predict(point, True, variance=False) for model in self.models]
        mean, slopes = (
            as_array(torch.cat(each)) for each in zip(*((p.mean, p.gradient) for p in found))
        )
        return self.origins + self.scales * mean, self.scales[:, None] * slopes


class Surveyor:
    """Fits a landscape to the runs as they grow. Each fit starts from the one before.

    A run within ``apart`` of a better one is left out, and so are the most crowded beyond
    ``most_rows`` observations.
    """

    def __init__(self, options: dict[str, Any], box: Tensor, apart: float, most_rows: int) -> None:
        if scaled := {"y_var", "dy_var", "variance", "train_Yvar", "train_dYvar"} & set(options):
            raise ValueError(f"minimize rescales the values, so it cannot take {scaled.pop()}.")
        for name in ("input_transform", "outcome_transform"):
            if options.get(name) is not None:
                raise ValueError(f"minimize rescales the data itself, so it cannot take {name}.")
        # A faulty option should fail now, and not after the first evaluations have been paid for.
        if options:
            from torchgpd.bo.model import KrigingModel

            x = sobol(math.comb(box.shape[1] + 2, 2) + 1, box.shape[1], 0).to(box)
            KrigingModel(x, x[:, :1], **options)
        self._options = {"kernel": _two_scales(box.shape[1])} | options
        self._options["kernel"] = copy.deepcopy(self._options["kernel"])
        self.like, self.apart, self.most_rows = box[0], apart, most_rows
        self._states: dict[int, dict[str, Tensor]] = {}
        self._fitted: tuple[int, Landscape | None] = 0, None

    def landscape(self, runs: Evidence) -> Landscape | None:
        """None until the runs' outputs differ, as there is nothing to model."""
        if self._fitted[0] != len(runs.x):
            self._fitted = len(runs.x), self._fit(runs) if runs.good.any() else None
        return self._fitted[1]

    def _fit(self, runs: Evidence) -> Landscape | None:
        penalties = first_penalties(runs)
        used = runs.rows(self._uncrowded(runs, penalties))
        if not np.ptp(used.outputs, axis=0).any():
            return None
        best = Region.of(runs, penalties).best if runs.eligible.any() else runs.good.argmax()
        origins = np.append(merit(runs, runs.outputs[best], penalties), used.outputs[:, 1:].mean(0))
        scales = np.where(np.ptp(used.outputs, axis=0) > 0, used.outputs.std(0, ddof=1), 1)
        models = [self._model(used, k, *pair) for k, pair in enumerate(zip(origins, scales))]
        return Landscape(
            models, origins, scales, self.like.new_tensor(runs.x[best].clip(0, 1)), penalties
        )

    def _model(self, runs: Evidence, k: int, origin: float, scale: float) -> Any:
        from torchgpd.bo.model import KrigingModel

        data = runs.x, (runs.outputs[:, k, None] - origin) / scale, runs.slopes[:, k] / scale
        x, values, slopes = map(self.like.new_tensor, data)
        model = KrigingModel(x, values, slopes, **self._options)
        if k in self._states:
            model.kriging.solved.start_from(self._states[k])
        # A rough fit of a constraint, or beside a local search, is no cause for alarm.
        with silenced() if k or self.apart else contextlib.nullcontext():
            model.fit(starts=1 if k in self._states else 4, progress=False, check=False)
        self._states[k] = model.objective.state_dict()
        return model

    def _uncrowded(self, runs: Evidence, penalties: Array) -> Array:
        good = np.flatnonzero(runs.good)
        ranked = good[np.argsort(merit(runs, runs.outputs[good], penalties), kind="stable")]
        x = runs.x[ranked]
        gaps = np.array([np.abs(x[:i] - x[i]).max(1).min(initial=np.inf) for i in range(len(x))])
        rows_each = 1 + np.isfinite(runs.slopes[good]).sum(-1).max(-1).mean()
        count = max(8, int(self.most_rows / rows_each))
        # The best third, and then those that are farthest from any better run.
        priority = np.where(np.arange(len(x)) < count / 3, np.inf, gaps)
        apart = np.flatnonzero(gaps >= self.apart)
        return np.sort(ranked[apart[np.argsort(-priority[apart], kind="stable")[:count]]])
