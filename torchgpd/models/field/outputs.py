"""A field's outputs one at a time, each with what a surrogate asks of an ``Ensemble``."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

from torch import Tensor

from torchgpd.analysis import Scores
from torchgpd.gp import Mixture, Observations, Prediction
from torchgpd.models.ensemble.scales import Scales
from torchgpd.models.field.field import Field
from torchgpd.models.field.runs import values_alone


@dataclass(frozen=True)
class FieldOutputs(Sequence):
    """Each is made when it is asked for, as there may be 100,000."""

    field: Field

    def __len__(self) -> int:
        return self.field.values.shape[1]

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        return FieldOutput(self.field, slice(places, places + 1))


@dataclass(frozen=True)
class FieldOutput:
    """The one output in ``place``. ``Ensemble`` documents each member."""

    field: Field
    place: slice

    leaves_only_noise = False
    has_learnt_noise = False

    @cached_property
    def data(self) -> Observations:
        """Without partials, of which a field keeps only the coefficients."""
        return values_alone(self.field.x, self.field.values[:, self.place][:, 0])

    @property
    def scales(self) -> Scales:
        """Those of the leading component."""
        return self.field.components[0].scales

    @property
    def weights(self) -> dict[str, float]:
        """Over the components, by their shares of this output's variance."""
        field = self.field
        sizes = field.x.new_tensor([each.data.y.square().nanmean() for each in field.components])
        shares = sizes * field.basis.modes[:, self.place][:, 0].square()
        shares = shares if shares.any() else sizes
        weights: Counter = Counter()
        for share, component in zip((shares / shares.sum()).tolist(), field.components):
            weights.update({name: share * weight for name, weight in component.weights.items()})
        return dict(weights)

    @property
    def is_slow(self) -> bool:
        """Each prediction asks every component."""
        return True

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self.field.moments(x, gradient, noise, self.place)
        return mean[..., 0], variance[..., 0]

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self.field.means(x, gradient, self.place)[..., 0]

    def mixture(self, mean: Tensor, variance: Tensor) -> Mixture:
        return self.field.mixture(mean, variance)

    def validation(self) -> Scores:
        runs = self.data.subset(self.field.held_out.rows)
        mixture = self.mixture(*self.field.held_out_moments(self.place))
        return Scores("cross-validated", runs, Prediction.of(mixture, runs.x.shape[1], False))

    def conditioned(self, new: Observations) -> NoReturn:
        raise ValueError("One output of a field cannot take runs alone. Condition the whole field.")

    def contents(self) -> NoReturn:
        raise ValueError("One output of a field cannot be saved alone. Save the whole field.")
