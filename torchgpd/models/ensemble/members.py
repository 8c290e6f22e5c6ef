"""The models that a surrogate blends. To add one, write a ``Member`` and list it in ``MEMBERS``."""

from collections.abc import Collection

from torchgpd.gp import Observations
from torchgpd.models.ensemble.corrected_member import CorrectedModel
from torchgpd.models.ensemble.global_members import (
    GlobalProcess,
    LogProcess,
    NegativeLogProcess,
    RotatedProcess,
    TwoScaleProcess,
)
from torchgpd.models.ensemble.local_members import ExpertMixture, NetworkWithExperts
from torchgpd.models.ensemble.member import Member
from torchgpd.models.ensemble.sparse_member import SparseProcess

# Users and model files know the members by these names.
MEMBERS: dict[str, type[Member]] = {
    "axes": GlobalProcess,
    "rotated": RotatedProcess,
    "log": LogProcess,
    "negative_log": NegativeLogProcess,
    "two_scales": TwoScaleProcess,
    "sparse": SparseProcess,
    "local": ExpertMixture,
    "network": NetworkWithExperts,
}
LOG_MEMBERS = "log", "negative_log"
CORRECTED = "corrected"  # It joins the others whenever there are cheaper runs, and only then.


def kind_of(name: str) -> type[Member]:
    return CorrectedModel if name == CORRECTED else MEMBERS[name]


class NoMemberError(ValueError):
    """None of the members that were named can be fitted to the runs."""


def suitable(
    data: Observations, names: Collection[str] | None, left_out: Collection[str] = ()
) -> list[str]:
    """The named members that can be fitted to the runs; or all that suit, and are not left out."""
    wanted = set(MEMBERS) - set(left_out) if names is None else names
    kinds = {name: kind for name, kind in MEMBERS.items() if name in wanted}
    obstacles = {name: kind.obstacle(data) for name, kind in kinds.items()}
    if not data.has_any_value:
        unable = (name for name, kind in kinds.items() if not kind.takes_gradients_alone)
        obstacles |= dict.fromkeys(unable, "needs values, not gradients alone")
    possible = [name for name, obstacle in obstacles.items() if obstacle is None]
    if not possible:
        reasons = "; ".join(f"{name!r} {obstacle}" for name, obstacle in obstacles.items())
        raise NoMemberError(f"No member can be fitted: {reasons}. Name others, or none.")
    return [name for name in possible if names is not None or kinds[name].suits(data)]
