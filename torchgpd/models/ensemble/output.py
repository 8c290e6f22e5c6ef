"""One output of a surrogate, in the user's own inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgpd.analysis import Sensitivity, overview
from torchgpd.analysis.lettering import Lettering
from torchgpd.analysis.sensitivity import sensitivity
from torchgpd.data.tables import printable
from torchgpd.gp import Prediction
from torchgpd.gp.encoding import Encoding
from torchgpd.models.ensemble.blend import distribution
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.members import MEMBERS
from torchgpd.runtime import full_precision

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_SLOPES = 200  # The leading directions come from the gradients at about this many runs.
_FEW_EXPERTS = 500  # With more, the Sobol indices make do with fewer predictions.


@dataclass
class Output:
    name: str
    encoding: Encoding
    ensemble: Ensemble

    @full_precision
    def posterior(self, X: Any, gradient: bool = False) -> Prediction:
        codes = self.encoding.codes(X).to(self.ensemble.data.x)
        mean, variance = self.ensemble.moments(self.encoding.expanded(codes), gradient)
        if gradient:
            mean, variance = (
                torch.cat([part[:, :1], self.encoding.compact_partials(part[:, 1:])], 1)
                for part in (mean, variance)
            )
        return Prediction([distribution(mean, variance)].__iter__, codes.shape[1], gradient)

    @full_precision
    def mean(self, X: Any) -> Tensor:
        codes = self.encoding.codes(X).to(self.ensemble.data.x)
        return self.ensemble.mean(self.encoding.expanded(codes))

    @property
    def runs(self) -> Tensor:
        """The codes of their points."""
        return self.encoding.compact(self.ensemble.data.x)

    @cached_property
    @torch.no_grad()
    def sensitivity(self) -> Sensitivity:
        runs = self.runs
        slopes = self.posterior(runs[:: max(1, len(runs) // _SLOPES)], gradient=True).gradient
        assert slopes is not None
        has_experts = any(name in self.ensemble.members for name in ("local", "network"))
        dear = has_experts and len(runs) > _FEW_EXPERTS
        return sensitivity(self.mean, self.encoding, runs, slopes, 2**13 if dear else 2**16)

    def summary(self) -> str:
        (n, d), sloped = self.runs.shape, bool(self.ensemble.data.dims)
        size = f"{n} runs in {d} input{'s' * (d > 1)}{', with gradients' * sloped}"
        if unknown := int(self.ensemble.data.y.isnan().sum()):
            size += f"; {unknown} of them without a value"
        ranked = sorted(self.ensemble.weights.items(), key=lambda item: -item[1])
        lines = [
            f"{self.name}, from {size}",
            *overview.in_words(self.ensemble.validation(), self.sensitivity),
            "The model is made of:",
            *(f"  {weight:4.0%}  {MEMBERS[name]}" for name, weight in ranked if weight),
        ]
        return "\n".join(map(printable, lines))

    @torch.no_grad()
    def draw(self, canvas: "SubFigure", units: dict[str, str]) -> None:
        levels = [level for own in self.encoding.levels for level in own or ()]
        letters = Lettering(self.encoding.inputs, self.name, units, levels)
        found = self.ensemble.validation(), self.sensitivity
        with letters.fonts():
            overview.draw(canvas, letters, *found, self.posterior, self.encoding, self.runs)
