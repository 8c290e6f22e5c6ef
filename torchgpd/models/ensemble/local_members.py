"""Members that are local experts, alone or on what a network misses."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgpd.gp import Contents, Observations
from torchgpd.models.ensemble.expert_batch import ExpertSettings
from torchgpd.models.ensemble.experts import LocalExperts
from torchgpd.models.ensemble.geometry import gradient_metric
from torchgpd.models.ensemble.global_members import RotatedProcess, filled_slopes
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.models.ensemble.member import (
    MAX_GLOBAL_OBSERVATIONS,
    Member,
    TrainingSet,
    at_both,
    outer,
)
from torchgpd.models.ensemble.network import Network
from torchgpd.storage.file import tensors_under

_MIN_RUNS_FOR_NETWORK = 200  # Its training time, against the chance that it earns a weight.
_MANY_EXPERTS = 500  # With more, new points mostly ask experts that have yet to be solved.


@dataclass
class ExpertMixture(Member):
    """Local experts on all the runs.

    Attributes:
        shifts: What is added to the runs' table, to discount vague runs that came after the fit.
    """

    experts: LocalExperts
    shifts: Tensor | None = field(default=None, kw_only=True)

    description = "local experts, each with its own metric"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return bool(data.dims) or len(data) > MAX_GLOBAL_OBSERVATIONS

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        data = training.data
        final = training.final
        slopes = filled_slopes(training, data)
        # Given more gradients than one process can take, they make the better metric.
        if final.subsample is not final.data and len(final.data.dims) == data.x.shape[1]:
            metric = gradient_metric(data.x, slopes)
        else:
            kernel = training.member(RotatedProcess).model.kernel
            metric = (kernel.feature_map.matrix / kernel.base_kernel.lengthscale.mT).detach()
        experts = LocalExperts(data, slopes, metric, layout=ExpertLayout.of(final.data))
        if training.whole is None:
            experts.tune()
        else:  # Error bars that the folds size under one setting do not hold under another.
            experts.settings = training.whole.member(cls).experts.settings
        return cls(experts)

    @property
    def is_slow(self) -> bool:
        return len(self.experts.data.x) > _MANY_EXPERTS

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        return self.experts.moments(x, gradient, noise)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self.experts.means(x, gradient)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        def deviations(x: Tensor) -> Tensor:
            variances = self.experts.moments(x, gradient=False, noise=False)[1][:, 0]
            return variances.clamp_min(torch.finfo(x.dtype).tiny).sqrt()

        return outer(*at_both(deviations, x1, x2)) * self.experts.correlation(x1, x2)

    def conditioned(self, data: Observations, new: Observations) -> Self:
        old = self.experts
        shifts = self._shifts_with(new)
        data = _shifted(data, shifts)
        slopes = data.table[len(old.data.x) :, 1:]
        if slopes.isnan().any():
            slopes = torch.where(slopes.isnan(), self.means(new.x, gradient=True)[:, 1:], slopes)
        slopes = torch.cat([old.slopes, slopes])
        experts = LocalExperts(data, slopes, old.metric, old.settings)
        return replace(self, experts=experts, shifts=shifts)

    @torch.no_grad()
    def _shifts_with(self, new: Observations) -> Tensor | None:
        """Those of the old runs, and then of the new.

        Experts weigh all runs alike, and no fold checks the new ones. So an observation with more
        than the usual noise moves towards the prediction, until it pulls only as hard as it should.
        """
        old = self.experts.data
        known = old.known_table.masked_fill(old.table.isnan(), torch.nan)
        usual = known.nanmedian(0).values.nan_to_num()
        excess = new.known_table - usual
        is_vague = (excess > 0) & ~new.table.isnan()
        if self.shifts is None and not is_vague.any():
            return None
        mean, variance = self.moments(new.x, gradient=True, noise=False)
        discount = excess / (variance + new.known_table)
        shifts = torch.where(is_vague, discount * (mean - new.table), 0)
        earlier = torch.zeros_like(old.table) if self.shifts is None else self.shifts
        return torch.cat([earlier, shifts])

    @property
    def _stored_shifts(self) -> dict[str, Tensor]:
        return {} if self.shifts is None else {"shifts": self.shifts}

    def contents(self) -> Contents:
        experts = self.experts
        description: dict[str, Any] = {
            "reach": experts.settings.lengthscale,
            "noise": experts.settings.noise,
        }
        description |= {"layout": asdict(experts.layout)}
        tensors = {"slopes": experts.slopes, "metric": experts.metric}
        return Contents(description, tensors | self._stored_shifts)

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        shifts = tensors.get("shifts")
        data = _shifted(data, shifts)
        experts = LocalExperts(data, tensors["slopes"], tensors["metric"], *_settings(stored))
        return cls(experts, shifts=shifts)


@dataclass
class NetworkWithExperts(ExpertMixture):
    """A network, and ``experts`` on its residuals, which give it error bars."""

    network: Network

    description = "a neural network, with local experts on what it misses"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return len(data) > MAX_GLOBAL_OBSERVATIONS and len(data.x) >= _MIN_RUNS_FOR_NETWORK

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        data = training.data
        network = Network.fit(data)
        given = data.table[:, 1:]
        slopes = torch.where(given.isnan(), network(data.x, gradient=True)[:, 1:], given)
        metric = gradient_metric(data.x, slopes)
        layout = ExpertLayout.of(training.final.data)
        return cls._on_residuals(network, data, metric, ExpertSettings(), layout)

    @classmethod
    def _on_residuals(
        cls,
        network: Network,
        data: Observations,
        metric: Tensor,
        settings: ExpertSettings,
        layout: ExpertLayout,
        shifts: Tensor | None = None,
    ) -> Self:
        data = _shifted(data, shifts)
        trend = network(data.x, gradient=True)
        residuals = replace(data, table=data.table - trend)
        slopes = residuals.table[:, 1:].nan_to_num() if data.dims else trend[:, 1:]
        return cls(
            LocalExperts(residuals, slopes, metric, settings, layout), network, shifts=shifts
        )

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self.experts.moments(x, gradient, noise)
        return self.network(x, gradient) + mean, variance

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self.network(x, gradient) + self.experts.means(x, gradient)

    def conditioned(self, data: Observations, new: Observations) -> Self:
        old = self.experts
        layout = ExpertLayout.of(data)
        shifts = self._shifts_with(new)
        return self._on_residuals(self.network, data, old.metric, old.settings, layout, shifts)

    def contents(self) -> Contents:
        network = self.network
        tensors = {"centre": network.centre, "scales": network.scales}
        tensors["metric"] = self.experts.metric
        tensors |= {f"layers.{depth}": layer for depth, layer in enumerate(network.layers)}
        return Contents(super().contents().description, tensors | self._stored_shifts)

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        by_depth = tensors_under("layers", tensors)
        layers = [by_depth[str(depth)] for depth in range(len(by_depth))]
        network = Network(tensors["centre"], tensors["scales"], layers)
        shifts = tensors.get("shifts")
        return cls._on_residuals(network, data, tensors["metric"], *_settings(stored), shifts)


def _shifted(data: Observations, shifts: Tensor | None) -> Observations:
    return data if shifts is None else replace(data, table=data.table + shifts)


def _settings(stored: dict[str, Any]) -> tuple[ExpertSettings, ExpertLayout]:
    settings = ExpertSettings(lengthscale=stored["reach"], noise=stored["noise"])
    return settings, ExpertLayout(**stored["layout"])
