"""A model of a table of runs that chooses its own geometry."""

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_consistent_length, check_is_fitted
from torch import Tensor

from torchgpd.analysis import overview
from torchgpd.analysis.propagation import Propagation, propagate
from torchgpd.analysis.sensitivity import sensitivity
from torchgpd.data.conversion import as_matrix
from torchgpd.data.dataset import Dataset
from torchgpd.data.fidelity import Fidelity
from torchgpd.data.schema import Schema
from torchgpd.data.sources import table_and_roles
from torchgpd.data.tables import choice, printable
from torchgpd.data.target_patterns import with_patterns_matched
from torchgpd.gp import Contents, Mixture, Model, Observations, Prediction, RandomFunction
from torchgpd.gp.compiled_mean import is_few
from torchgpd.gp.prediction import DeferredPrediction
from torchgpd.models.ensemble import fidelities
from torchgpd.models.ensemble.blended_function import BlendedFunction
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.frozen_members import frozen_mean
from torchgpd.models.ensemble.members import MEMBERS
from torchgpd.models.ensemble.output_fit import FitSettings, fit_output, levels_without_value
from torchgpd.models.ensemble.scale_names import named_scales, outside_domain
from torchgpd.models.ensemble.summary import choices_in_words
from torchgpd.models.exporting import Exportable, FrozenMean, exportable, refuse_export
from torchgpd.models.exporting.check import Reference
from torchgpd.models.exporting.module import MeanModule
from torchgpd.models.field.draws import OutputFunction, sample_fields
from torchgpd.models.field.field import Field
from torchgpd.models.field.fitting import fit_field
from torchgpd.models.field.frozen import checked_module, frozen_output
from torchgpd.models.field.outputs import FieldOutput, FieldOutputs
from torchgpd.models.field.plot import field_figure
from torchgpd.models.field.runs import FieldRuns
from torchgpd.models.field.sensitivity import field_sensitivity
from torchgpd.models.field.suggestion import field_suggestion
from torchgpd.models.field.summary import field_summary, input_scales
from torchgpd.models.surrogate_arguments import as_scikit_learn_expects, listed, outputs_in_order
from torchgpd.models.surrogate_file import StoredFit, read_surrogate, surrogate_contents
from torchgpd.runtime import as_array, full_precision, progress_bar, progress_default, warn
from torchgpd.storage.file import (
    PathLike,
    encode_model,
    save_model,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOBOL_PREDICTIONS = 2**16  # The Sobol indices' precision against their cost.
_SOBOL_PREDICTIONS_IF_SLOW = 2**13  # The same, where a member is slow to predict.
_INCHES_FOR_AN_OUTPUT = (10.5, 7.5)  # The width and height of its panels in a plot.
_MAX_LISTED_OUTPUTS = 20  # In an error message.


class Surrogate(Exportable, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A scikit-learn regressor on values and gradients, which needs no settings.

    It fits a few Gaussian processes, each with its own geometry, and on large data a neural network
    too. It blends them by cross-validation, and the same folds size its error bars.

    Args:
        members: Those to try, of ``"axes"``, ``"rotated"``, ``"log"``,
            ``"negative_log"``, ``"two_scales"``, ``"sparse"``, ``"local"`` and ``"network"``; None
            for all that suit the data.
        folds: Of the cross-validation.
        progress: Forces the bar on or off.
        scales: ``"linear"``, ``"log"`` or ``"asinh"``, by a column's name. It learns the rest.
        field: Fit the outputs together, on a shared basis, as suits a curve or a field. Results
            that are otherwise of one output are then of all, with an axis for them.

    Attributes:
        outputs_: The engine behind each output. It may change.
        units_, passed_over_: From a table: the units that it states, and the columns not used.

    >>> X = torch.rand(15, 2)
    >>> model = Surrogate().fit(X, (3 * X).sin().sum(1), 3 * (3 * X).cos())
    >>> mean, std = model.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(1), model.validation_.normalised_rmse < 0.1
    (array([2.]), True)
    """

    outputs_: Sequence[Ensemble | FieldOutput]
    is_vector_: bool
    units_: dict[str, str]
    passed_over_: list[str]

    def __init__(
        self,
        members: Sequence[str] | None = None,
        folds: int = 4,
        progress: bool | None = None,
        scales: Mapping[str, str] | None = None,
        field: bool = False,
    ) -> None:
        self.members = members
        self.folds = folds
        self.progress = progress
        self.scales = scales
        self.field = field

    # Fitting.

    def fit(
        self,
        X: Any,
        y: Any,
        dy: Any = None,
        y_var: Any = None,
        dy_var: Any = None,
        fidelity: Any = None,
    ) -> "Surrogate":
        """Fit to ``(n, d)`` inputs, which may be text, booleans or categories in a frame.

        ``y`` is ``(n,)`` or ``(n, k)``, and ``dy`` is ``(n, d)`` or ``(n, k, d)``, or a frame with
        columns such as ``dcd_dmach``. NaN in either is "not observed". ``y_var`` and ``dy_var``
        are known noise variances. For gradients alone, ``y`` is None.
        ``fidelity`` has a number for each run; it predicts the highest, with the help of the rest.
        Or ``X`` is a ``Dataset``, and ``y`` is None.
        """
        if isinstance(X, Dataset) and all(part is None for part in (y, dy, y_var, dy_var)):
            return self._fit(X.with_fidelity(fidelity), is_vector=len(X.outputs) == 1)
        if y is None and dy is None:
            raise ValueError("A fit requires y to be passed, but the target y is None.")
        X = as_scikit_learn_expects(X)
        if y is not None and not hasattr(y, "shape"):
            y = np.asarray(y)
        schema = Schema.infer(X, categories=True)
        if self._wants_field(fidelity):
            return self._fit_field(FieldRuns.from_arrays(X, y, dy, y_var, dy_var, schema), [])
        dataset = Dataset.from_arrays(X, y, dy, y_var, dy_var, schema=schema, dtype=torch.float64)
        is_vector = len(dataset.outputs) == 1 if y is None else len(y.shape) == 1
        return self._fit(dataset.with_fidelity(fidelity), is_vector)

    @classmethod
    def from_table(
        cls,
        table: Any,
        target: str | Sequence[str],
        inputs: Sequence[str] | None = None,
        ignore: Sequence[str] = (),
        *,
        gradients: Sequence[str] | None = None,
        missing: Sequence[Any] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        device: torch.device | str = "cpu",
        fidelity: str | None = None,
        fidelity_order: Sequence[Any] | None = None,
        **options: Any,
    ) -> "Surrogate":
        """A surrogate fitted to a text file, a workbook, a frame or a ``Table``.

        It reads as the command line does, whose flags have these arguments' names. A target may be
        a pattern, such as ``"p_*"``. ``options`` go to the constructor.
        """
        targets, inputs, ignore, gradients = map(listed, (target, inputs, ignore, gradients))
        if fidelity is not None:
            ignore = [*ignore, fidelity]
        elif fidelity_order is not None:
            raise ValueError("fidelity_order needs the name of a column in fidelity.")
        reading = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
        others = [*(inputs or ()), *(ignore or ()), *(gradients or ())]
        table, targets = with_patterns_matched(table, targets, others, missing, **reading)
        table, roles = table_and_roles(
            table, targets, inputs, ignore, gradients, missing, **reading
        )
        dataset = Dataset.from_table(table, roles, device=device)
        if fidelity is not None:
            levels = Fidelity.of_table(table, roles, fidelity, fidelity_order)
            dataset = replace(dataset, fidelity=levels)
        return cls._fit(cls(**options), dataset, is_vector=targets == [target])

    @full_precision
    @torch.inference_mode(False)  # Predictions may need autograd, whatever the fit's caller does.
    def _fit(self, dataset: Dataset, is_vector: bool) -> "Surrogate":
        dataset = dataset.without_others("A Surrogate")
        if self._wants_field(dataset.fidelity):
            return self._fit_field(FieldRuns.from_dataset(dataset), dataset.passed_over)
        members = self._checked_members()
        warn(field_suggestion(dataset))

        with progress_default(self.progress), progress_bar("Fitting", self.progress, 0) as bar:
            settings = FitSettings(members or None, self.scales, self.folds, bar)
            ensembles = [fit_output(dataset, each, settings) for each in dataset.outputs]
        return self._set_fitted(dataset.schema, ensembles, is_vector, dataset.passed_over)

    @full_precision
    @torch.inference_mode(False)
    def _fit_field(self, runs: FieldRuns, passed_over: list[str]) -> "Surrogate":
        members = self._checked_members()
        with progress_default(self.progress), progress_bar("Fitting", self.progress, 0) as bar:
            field = fit_field(runs, members, self.scales, self.folds, bar)
        return self._set_fitted(runs.schema, FieldOutputs(field), False, passed_over)

    def _wants_field(self, fidelity: Any) -> bool:
        if not isinstance(self.field, bool | np.bool_):
            raise TypeError(f"field must be True or False, not {self.field!r}.")
        if self.field:
            _refuse_fidelities_of_a_field(fidelity)
        return bool(self.field)

    def _checked_members(self) -> list[str]:
        """The names of those that were asked for. It checks their folds too."""
        members = [choice(name, MEMBERS, "member") for name in listed(self.members) or ()]
        if not isinstance(self.folds, numbers.Integral) or self.folds < 2:
            raise ValueError(f"folds must be a whole number from 2 up, not {self.folds!r}.")
        return members

    def _set_fitted(
        self,
        schema: Schema,
        ensembles: Sequence[Ensemble | FieldOutput],
        is_vector: bool,
        passed_over: list[str],
    ) -> "Surrogate":
        self._schema = schema
        self._sensitivities: dict[str | None, Any] = {}  # Shared with the model of each output.
        self.outputs_ = ensembles
        self.is_vector_ = is_vector
        self.units_ = schema.units
        self.passed_over_ = passed_over
        return self

    # The outputs and the columns.

    @property
    def schema(self) -> Schema:
        """The names, categories and units of the inputs and outputs."""
        self._require_fitted()
        return replace(self._schema, units=self.units_)

    def _require_fitted(self) -> None:
        if not hasattr(self, "outputs_"):  # scikit-learn's check costs more than a prediction.
            check_is_fitted(self, "outputs_")

    def _field(self) -> Field | None:
        """If this is the surrogate of a whole field."""
        self._require_fitted()
        return self.outputs_.field if isinstance(self.outputs_, FieldOutputs) else None

    def _ensembles(self) -> Sequence[Ensemble | FieldOutput]:
        """Those that a prediction asks."""
        field = self._field()
        return field.components if field else self.outputs_

    def _single_output(self) -> Ensemble | FieldOutput:
        self._require_fitted()
        if len(self.outputs_) > 1:
            raise ValueError(f"Choose one of the outputs first, as model[{self.targets_[0]!r}].")
        return self.outputs_[0]

    def __getitem__(self, output: str | int) -> "Surrogate":
        """The surrogate of one output, by its name or its place."""
        targets = self.schema.targets
        if isinstance(output, str) and output not in targets:
            is_long = len(targets) > _MAX_LISTED_OUTPUTS
            known = f"{targets[0]} to {targets[-1]}" if is_long else ", ".join(targets)
            raise KeyError(f"There is no output {output}; they are {known}.")
        place = targets.index(output) if isinstance(output, str) else output
        one = copy.copy(self)
        one._schema = replace(self._schema, target_names=[targets[place]])  # noqa: SLF001
        one.outputs_ = [self.outputs_[place]]
        one.is_vector_ = True
        return one

    def by_output(self) -> dict[str, Model]:
        """The surrogate of each output, by its name."""
        return {target: self[place] for place, target in enumerate(self.targets_)}

    @property
    def data(self) -> Observations:
        """One output's runs, with a column of zeros and ones for each level of a category.

        Those of a lower fidelity come last, as points without results.
        """
        output = self._single_output()
        return output.with_cheaper_points if isinstance(output, Ensemble) else output.data

    data_ = data

    @property
    def anchor(self) -> Tensor | None:
        """From gradients alone, one output is 0 at this point, its first run; otherwise None."""
        data = self._single_output().data
        return None if data.has_any_value else self._schema.codes(data.x[:1])[0]

    @property
    def has_gradient(self) -> bool:
        """Every member is smooth."""
        return True

    @property
    def targets_(self) -> list[str]:
        """The outputs' names."""
        return list(self.schema.targets)

    @property
    def inputs_(self) -> list[str]:
        """The inputs' names, from a frame or a table, or else ``x0``, ``x1``, ..."""
        return self.schema.inputs

    @property
    def categories_(self) -> dict[str, list[str]]:
        """The levels of each input that is not a number."""
        return self.schema.categories

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return len(self.inputs_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The inputs' names, if they came in a frame."""
        if not self.schema.names:
            raise AttributeError("The inputs have no names, as X was not a frame.")
        return np.array(self.schema.names, dtype=object)

    # Predicting.

    def _points(self, X: Any) -> Tensor:
        refuse_export()
        self._require_fitted()
        X = as_scikit_learn_expects(X, self._schema)
        ensembles = self._ensembles()
        x = self._schema.points("X", X, ensembles[0].data.x)
        warn(outside_domain([each.scales for each in ensembles], self._schema, x))
        return x

    @exportable
    @full_precision
    def posterior(
        self, X: Any, gradient: bool = False, noise: bool = True, *, draws: int = 0, seed: int = 0
    ) -> Prediction:
        """One output's prediction, or a field's, differentiable in a tensor ``X``.

        It is of a new run, or without ``noise`` of the function. The partial in a category is NaN.
        ``draws`` are refused, as the folds have sized the error bars.
        """
        if not isinstance(noise, bool | np.bool_):
            raise TypeError(f"noise must be True or False, not {noise!r}.")
        if draws:
            raise ValueError("A Surrogate takes no draws, as its folds size its error bars.")
        if field := self._field():
            with progress_default(self.progress):
                return field.prediction(self._schema, self._points(X), gradient, bool(noise))
        ensemble = self._single_output()
        schema = self._schema
        progress = self.progress
        x = self._points(X)

        @full_precision
        def mixture(x: Tensor) -> Mixture:
            with progress_default(progress):
                moments = ensemble.moments(x, gradient, bool(noise))
            return ensemble.mixture(*(_by_input(schema, table) for table in moments))

        if not is_few(x):
            return Prediction.of(mixture(x), len(schema.levels), gradient)
        with progress_default(progress):
            means = _by_input(schema, ensemble.means(x, gradient))
        return DeferredPrediction(means, partial(mixture, x.clone()))

    @torch.no_grad()
    @full_precision
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """NumPy means in the shape of ``y``; on request, a new run's standard deviations too."""
        x = self._points(X)
        with progress_default(self.progress):
            if field := self._field():
                return field.arrays(x, return_std)
            if not return_std:
                return self._shaped_as_y([each.means(x, gradient=False) for each in self.outputs_])
            moments = [each.moments(x, gradient=False, noise=True) for each in self.outputs_]
        means = [mean for mean, _ in moments]
        deviations = [variance.sqrt() for _, variance in moments]
        return self._shaped_as_y(means), self._shaped_as_y(deviations)

    def random_function(self) -> RandomFunction:
        """One output as a whole, for torchgpd's own packages."""
        output = self._single_output()
        if isinstance(output, FieldOutput):
            return OutputFunction(output.field, output.place)
        return BlendedFunction(output)

    def sample(self, Xs: Any, n: int = 1, seed: int | None = None) -> Tensor:
        """``(n, m)`` joint draws of one output, whose marginals are ``posterior(noise=False)``.

        Those of a field are ``(n, m, k)``.
        """
        with progress_default(self.progress):
            if field := self._field():
                return sample_fields(field, self._points(Xs), n, seed)
            return self.random_function().sample(self._points(Xs), n, seed)

    @full_precision
    @torch.inference_mode(False)
    def condition(
        self,
        X: Any,
        y: Any,
        dy: Any = None,
        y_var: Any = None,
        dy_var: Any = None,
        fidelity: Any = None,
    ) -> "Surrogate":
        """A new surrogate on the old and the new runs, which come as in :meth:`fit`.

        It keeps the scales, the hyperparameters, the weights and ``validation_``. Without a
        ``fidelity``, the runs are of the highest.
        """
        schema = self.schema
        X = as_scikit_learn_expects(X, schema)
        like = self.outputs_[0].data.x
        y = outputs_in_order(y, schema.targets)
        scales = [each.scales for each in self._ensembles()]
        ensembles: Sequence[Ensemble | FieldOutput]
        if field := self._field():
            _refuse_fidelities_of_a_field(fidelity)
            added = FieldRuns.from_arrays(X, y, dy, y_var, dy_var, schema, like)
            warn(outside_domain(scales, schema, added.x))
            ensembles = FieldOutputs(field.conditioned(added))
        else:
            runs = Dataset.from_arrays(X, y, dy, y_var, dy_var, schema=schema, like=like)
            warn(outside_domain(scales, schema, runs.x))
            ensembles = [
                _conditioned(ensemble, Observations(runs.x, *output), fidelity)
                for ensemble, output in zip(self.outputs_, runs.outputs.values())
            ]
        new = copy.copy(self)
        return Surrogate._set_fitted(new, schema, ensembles, self.is_vector_, self.passed_over_)

    def _frozen_means(self) -> list[FrozenMean]:
        return [
            frozen_output(each) if isinstance(each, FieldOutput) else frozen_mean(each)
            for each in self.outputs_
        ]

    @full_precision
    def _checked_module(self) -> tuple[MeanModule, Reference]:
        field = self._field()
        return checked_module(self, field) if field else super()._checked_module()

    def _traced_prediction(self, x: Any, options: dict[str, Any]) -> Prediction:
        if self._field():
            raise NotImplementedError("torch.export records a field only through as_module().")
        return super()._traced_prediction(x, options)

    def _shaped_as_y(self, columns: list[Tensor]) -> np.ndarray:
        return as_array(columns[0])[:, 0] if self.is_vector_ else as_array(torch.cat(columns, 1))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean R² of the outputs, on the values that are not NaN.

        A frame's columns are matched by name.
        """
        y = outputs_in_order(y, self.targets_)
        predicted = self.predict(X).reshape(-1, len(self.outputs_))
        actual = as_array(as_matrix("y", y, width=len(self.outputs_)))
        check_consistent_length(predicted, actual, sample_weight)
        weights = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        is_known = ~np.isnan(actual)
        if (is_known == is_known[:, :1]).all():  # All at once, as the outputs may be many.
            rows = is_known[:, 0]
            return float(r2_score(actual[rows], predicted[rows], sample_weight=weights[rows]))
        scores = []
        for values, means in zip(actual.T, predicted.T):
            known = ~np.isnan(values)
            scores.append(r2_score(values[known], means[known], sample_weight=weights[known]))
        return float(np.mean(scores))

    # Reports.

    @property
    def validation_(self) -> Any:
        """One output's, or a field's, held-out ``rmse``, ``normalised_rmse`` and ``coverage``."""
        return (self._field() or self._single_output()).validation()

    @property
    def weights_(self) -> dict[str, float]:
        """For one output, the weight of each member that was tried."""
        return self._single_output().weights

    @property
    def scales_(self) -> dict[str, str]:
        """For one output, the scale of it and of each numeric input, by name."""
        if field := self._field():
            return input_scales(field, self._schema)
        return named_scales(self._single_output().scales, self._schema)

    @full_precision
    def sensitivity(self) -> Any:
        """One output's Sobol indices over the runs' box, and its leading directions.

        A field's indices are ``(k, d)``.
        """
        if field := self._field():
            if None not in self._sensitivities:
                self._sensitivities[None] = field_sensitivity(field, self._schema)
            return self._sensitivities[None]
        ensemble = self._single_output()
        (target,) = self.targets_
        if target not in self._sensitivities:
            count = _SOBOL_PREDICTIONS_IF_SLOW if ensemble.is_slow else _SOBOL_PREDICTIONS
            self._sensitivities[target] = sensitivity(self, count, mean=self.predict)
        return self._sensitivities[target]

    def propagate(self, inputs: Any, *, seed: int = 0) -> Propagation:
        """One output's distribution, given a SciPy distribution or a number for each input."""
        with progress_default(self.progress):
            return propagate(self, inputs, seed=seed)

    def summary(self) -> str:
        """For each output: how good the model is, what matters, and what was chosen."""
        if field := self._field():
            return field_summary(field, self.schema, self.sensitivity(), self.passed_over_)
        parts = [_in_words(self[target]) for target in self.targets_]
        if self.passed_over_:
            parts.append(printable(f"Not used: {', '.join(self.passed_over_)}."))
        return "\n\n".join(parts)

    def plot(self) -> "Figure":
        """A Matplotlib figure: cross-validated predictions, sensitivities and slices."""
        from matplotlib.figure import Figure

        if field := self._field():
            return field_figure(self.schema, field.validation(), self.sensitivity())
        count = len(self.targets_)
        width, height = _INCHES_FOR_AN_OUTPUT
        figure = Figure((width, height * count), layout="constrained")
        for canvas, target in zip(figure.subfigures(count, squeeze=False).flat, self.targets_):
            one = self[target]
            overview.draw(canvas, one, one.validation_, one.sensitivity())
        return figure

    # The file.

    def contents(self) -> Contents:
        """What its file holds."""
        fit = StoredFit(self.schema, self.outputs_, self.is_vector_, self.passed_over_)
        return surrogate_contents(self.get_params(), fit)

    def save(self, path: PathLike) -> None:
        """Write one file, which holds the runs but no code."""
        save_model(self, path)

    def to_bytes(self) -> bytes:
        """What :meth:`save` writes."""
        return encode_model(self)

    @classmethod
    def load(cls, path: PathLike, device: torch.device | str = "cpu") -> "Surrogate":
        """Open a saved surrogate."""
        options, fit = read_surrogate(path, device)
        return cls._set_fitted(cls(**options), *fit)


def _refuse_fidelities_of_a_field(fidelity: Any) -> None:
    if fidelity is not None:
        raise ValueError("A field takes no fidelities. Fit the runs of one, or leave field out.")


def _conditioned(
    output: Ensemble | FieldOutput, new: Observations, fidelity: Any
) -> Ensemble | FieldOutput:
    if isinstance(output, FieldOutput):
        return output.conditioned(new)  # It refuses, and says what to do instead.
    return fidelities.conditioned(output, new, fidelity)


def _by_input(schema: Schema, table: Tensor) -> Tensor:
    """A table of values and any partials, with one column of NaN for each category."""
    if table.shape[1] == 1 or not any(schema.levels):
        return table
    return torch.cat([table[:, :1], schema.partials_by_input(table[:, 1:])], 1)


def _in_words(one: Surrogate) -> str:
    """The summary of a surrogate of one output."""
    (output,) = one.outputs_
    is_noise = output.leaves_only_noise
    given, *rest = overview.in_words(one, one.validation_, one.sensitivity(), is_noise, output.data)
    levels = fidelities.in_words(output) if isinstance(output, Ensemble) else []
    if doubt := levels_without_value(one.schema, output.data):
        rest.append(doubt)
    choices = choices_in_words(one.scales_, output.has_learnt_noise, one.weights_)
    return "\n".join(map(printable, [given, *levels, *rest, *choices]))
