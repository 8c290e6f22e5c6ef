"""An ensemble's mean, frozen for export. A member with ``means`` of its own needs a line here."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.corrected_member import CorrectedModel
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.frozen_experts import ExpertsMean
from torchgpd.models.ensemble.global_members import GlobalProcess, LogProcess
from torchgpd.models.ensemble.local_members import ExpertMixture, NetworkWithExperts
from torchgpd.models.ensemble.member import Member
from torchgpd.models.ensemble.network import Network
from torchgpd.models.ensemble.scales import LogOutput, Scales
from torchgpd.models.ensemble.sparse_member import SparseProcess
from torchgpd.models.exporting import FrozenMean, ProcessMean


def frozen_mean(ensemble: Ensemble) -> FrozenMean:
    """What ``ensemble.means`` gives."""
    return _Scaled(_on_its_scales(ensemble), ensemble.scales)


def _on_its_scales(ensemble: Ensemble) -> FrozenMean:
    members = [_frozen_member(name, member) for name, member in ensemble.members.items()]
    return _Blended(members, copy.copy(ensemble.blend))


@dataclass(frozen=True)
class _Blended:
    members: list[FrozenMean]
    blend: Blend

    @property
    def cost(self) -> int:
        return max(member.cost for member in self.members)

    def __call__(self, x: Tensor) -> Tensor:
        return self.blend.means([member(x) for member in self.members])


@dataclass(frozen=True)
class _Wrapper:
    inner: FrozenMean

    @property
    def cost(self) -> int:
        return self.inner.cost


@dataclass(frozen=True)
class _Scaled(_Wrapper):
    scales: Scales

    def __call__(self, x: Tensor) -> Tensor:
        return self.scales.means(x, self.inner(self.scales.points(x)))


@dataclass(frozen=True)
class _OnAxes(_Wrapper):
    axes: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        table = self.inner(x @ self.axes.mT)
        return torch.cat([table[:, :1], table[:, 1:] @ self.axes], 1)


@dataclass(frozen=True)
class _WithNetwork(_Wrapper):
    network: Network

    def __call__(self, x: Tensor) -> Tensor:
        return self.network.untiled(x, gradient=True) + self.inner(x)


@dataclass(frozen=True)
class _Corrected:
    cheaper: FrozenMean
    factor: float
    correction: FrozenMean

    @property
    def cost(self) -> int:
        return max(self.cheaper.cost, self.correction.cost)

    def __call__(self, x: Tensor) -> Tensor:
        return self.factor * self.cheaper(x) + self.correction(x)


def _corrected(member: CorrectedModel) -> FrozenMean:
    cheaper = _on_its_scales(cast(Ensemble, member.cheaper))
    return _Corrected(cheaper, member.factor, _process(member.correction))


def _process(member: GlobalProcess | SparseProcess) -> FrozenMean:
    return ProcessMean.of(member.model.solved.posterior())


def _log_process(member: LogProcess) -> FrozenMean:
    output = LogOutput(member.sign, top=float(member.model.data.y.max()))
    return _Scaled(_process(member), Scales(output=output))


# By the class that defines a member's means, so that a subclass which keeps them is covered.
_FREEZERS: dict[type, Callable[[Any], FrozenMean]] = {
    GlobalProcess: _process,
    LogProcess: _log_process,
    CorrectedModel: _corrected,
    SparseProcess: lambda member: _OnAxes(_process(member), member.axes),
    ExpertMixture: lambda member: ExpertsMean.of(member.experts),
    NetworkWithExperts: lambda member: _WithNetwork(ExpertsMean.of(member.experts), member.network),
}


def _frozen_member(name: str, member: Member) -> FrozenMean:
    owner = next(kind for kind in type(member).__mro__ if "means" in vars(kind))
    if owner not in _FREEZERS:
        raise NotImplementedError(f"The member {name!r} cannot be exported. Fit without it.")
    return _FREEZERS[owner](member)
