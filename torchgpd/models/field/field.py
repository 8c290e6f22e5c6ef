"""The model of a field: a basis, an ensemble for each of its modes, and error bars."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.data.schema import Schema
from torchgpd.gp import Contents, Mixture
from torchgpd.gp.subsets import shuffled
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.field.basis import Basis, Decomposition
from torchgpd.models.field.components import Choices, fit_components
from torchgpd.models.field.error_bars import ErrorBars
from torchgpd.models.field.held_out import HeldOutField
from torchgpd.models.field.prediction import FieldPrediction, FieldScores
from torchgpd.models.field.runs import FieldRuns
from torchgpd.runtime import as_array
from torchgpd.storage.file import prefixed, tensors_under

ALL = slice(None)
_MAX_KEPT_ENTRIES = 2**21  # Of held-out predictions, which would otherwise double a large model,
_MIN_KEPT_RUNS = 20  # unless that leaves too few runs for a score.
_ROUGHNESS_RUNS = 200  # The components' slopes are measured at this many runs at most.


@dataclass(frozen=True)
class Validation:
    """At the runs ``rows``: the field's ``(h, k)`` held-out means, and ``(h, q)`` variances."""

    rows: Tensor
    means: Tensor
    variances: Tensor


@dataclass(frozen=True)
class Field:
    """Its tables are ``(m, width, outputs)``: values, and then any partials in ``p`` columns.

    Attributes:
        x, values: The ``(n, p)`` points and ``(n, k)`` values of the runs.
        components: The model of each mode's coefficient.
    """

    x: Tensor
    values: Tensor
    basis: Basis
    components: list[Ensemble]
    error_bars: ErrorBars
    held_out: Validation

    @classmethod
    def fit(cls, runs: FieldRuns, given: Choices, folds: int, bar: tqdm) -> "Field":
        """``bar`` counts the members that are fitted."""
        runs = runs.without_repeats()
        whole = Decomposition.of(runs)
        by_place = fit_components(runs, whole, given, folds, bar)
        places = list(by_place)
        components = list(by_place.values())
        held_out = HeldOutField.of(runs, whole, by_place, folds)
        error_bars = ErrorBars.fit(runs, whole, places, held_out, _roughness(components))

        count = max(_MIN_KEPT_RUNS, _MAX_KEPT_ENTRIES // runs.values.shape[1])
        kept = shuffled(runs.x[held_out.rows])[:count].sort().values
        coefficients = held_out.predicted[kept, :1]
        means = [whole.basis.expanded(coefficients, block)[:, 0] for block in runs.blocks]
        validation = Validation(
            held_out.rows[kept], torch.cat(means, 1), held_out.variances[kept, 0]
        )
        basis = whole.basis.keeping(places)
        return cls(runs.x, runs.values, basis, components, error_bars, validation)

    def coefficients(self, x: Tensor, gradient: bool) -> Tensor:
        """The components' ``(m, width, q)`` means."""
        return torch.stack([each.means(x, gradient) for each in self.components], -1)

    def means(self, x: Tensor, gradient: bool, outputs: slice = ALL) -> Tensor:
        """The means alone, which cost less."""
        return self.basis.expanded(self.coefficients(x, gradient), outputs)

    def moments(
        self, x: Tensor, gradient: bool, noise: bool, outputs: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        """Means and variances. What the basis leaves out stays in, even without ``noise``."""
        each = [component.moments(x, gradient, noise) for component in self.components]
        means, variances = (torch.stack(parts, -1) for parts in zip(*each))
        return (
            self.basis.expanded(means, outputs),
            self.error_bars.variances(self.basis, variances, outputs),
        )

    def arrays(self, x: Tensor, return_std: bool) -> Any:
        """NumPy's ``(m, k)`` means; on request, a new run's standard deviations too."""
        if not return_std:
            return as_array(self.means(x, gradient=False)[:, 0])
        mean, variance = self.moments(x, gradient=False, noise=True)
        return as_array(mean[:, 0]), as_array(variance[:, 0].sqrt_())

    def mixture(self, mean: Tensor, variance: Tensor) -> Mixture:
        """Predictive distributions with the components' tails."""
        return self.components[0].blend.mixture(mean, variance)

    def prediction(self, schema: Schema, x: Tensor, gradient: bool, noise: bool) -> FieldPrediction:
        """Of every output, with one partial for each input."""
        mean, variance = (_by_input(schema, part.mT) for part in self.moments(x, gradient, noise))
        return FieldPrediction(self.mixture(mean, variance))

    def held_out_moments(self, outputs: slice = ALL) -> tuple[Tensor, Tensor]:
        """``(h, outputs)`` means and variances at the runs ``held_out.rows``."""
        of_components = self.held_out.variances.unsqueeze(1)
        variances = self.error_bars.variances(self.basis, of_components, outputs)
        return self.held_out.means[:, outputs], variances[:, 0]

    def validation(self) -> FieldScores:
        """On the held-out runs, which also sized the error bars."""
        rows = self.held_out.rows
        mean, variance = (part.unsqueeze(-1) for part in self.held_out_moments())
        prediction = FieldPrediction(self.mixture(mean, variance))
        return FieldScores("cross-validated", self.x[rows], self.values[rows], prediction)

    def conditioned(self, new: FieldRuns) -> "Field":
        """With more runs, as far as the basis holds them. The basis stays as it is."""
        coefficients = self.basis.coefficients(new)
        components = [
            component.conditioned(new.observations(table))
            for component, table in zip(self.components, coefficients.unbind(-1))
        ]
        return replace(
            self,
            x=torch.cat([self.x, new.x]),
            values=torch.cat([self.values, new.values]),
            components=components,
            error_bars=self.error_bars.admitting(new, self.basis, coefficients),
        )

    def contents(self) -> Contents:
        """Its part of the model file."""
        tensors = {"X": self.x, "Y": self.values}
        tensors |= prefixed("basis", vars(self.basis))
        tensors |= prefixed("error_bars", vars(self.error_bars))
        tensors |= prefixed("trial", vars(self.held_out))
        descriptions = []
        for place, component in enumerate(self.components):
            contents = component.contents()
            descriptions.append(contents.description)
            tensors |= prefixed(str(place), contents.tensors | {"x": component.data.x})
        return Contents({"components": descriptions}, tensors)

    @classmethod
    def restore(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> "Field":
        """The reverse of :meth:`contents`."""
        components = []
        for place, stored in enumerate(description["components"]):
            own = tensors_under(str(place), tensors)
            components.append(Ensemble.restore(Contents(stored, own), own["x"]))
        basis = Basis(**tensors_under("basis", tensors))
        error_bars = ErrorBars(**tensors_under("error_bars", tensors))
        held_out = Validation(**tensors_under("trial", tensors))
        return cls(tensors["X"], tensors["Y"], basis, components, error_bars, held_out)


@torch.no_grad()
def _roughness(components: list[Ensemble]) -> Tensor:
    """``(1 + p,)`` mean squared slopes over the values': the modes left out are no smoother."""
    ratios = []
    for component in components:
        x = component.data.x
        slopes = component.means(x[shuffled(x)[:_ROUGHNESS_RUNS]], gradient=True)[:, 1:]
        ratios.append(slopes.square().mean(0) / component.data.y.square().nanmean())
    greatest = torch.stack(ratios).nan_to_num(posinf=0).amax(0)
    return torch.cat([greatest.new_ones(1), greatest])


def _by_input(schema: Schema, table: Tensor) -> Tensor:
    """``(m, k, width)`` values and any partials, with one column of NaN for each category."""
    if table.shape[-1] == 1 or not schema.categories:
        return table
    partials = schema.partials_by_input(table[..., 1:].flatten(0, 1))
    return torch.cat([table[..., :1], partials.unflatten(0, table.shape[:2])], -1)
