"""A model of a table of runs that chooses its own geometry."""

import copy
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from torchgpd.analysis import Scores, Sensitivity
from torchgpd.analysis.checks import no_better_than_the_mean
from torchgpd.analysis.consistency import suspect_gradients
from torchgpd.data.tables import choice, printable
from torchgpd.gp import Observations, Prediction, tabled
from torchgpd.gp.encoding import Encoding
from torchgpd.gp.frames import column_names
from torchgpd.gp.outputs import each_output
from torchgpd.models.ensemble import saving
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.members import MEMBERS
from torchgpd.models.ensemble.output import Output
from torchgpd.runtime import as_array, full_precision, progress_bar, warn
from torchgpd.storage import write_atomically
from torchgpd.storage.file import PathLike, file_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Surrogate(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A scikit-learn regressor on values and gradients, which needs no settings.

    It fits a few Gaussian processes, each with its own geometry, and on large data a neural network
    too. It blends them by cross-validation, and the same folds size its error bars.

    Args:
        members: Those to try, of ``"axes"``, ``"rotated"``, ``"log"``, ``"local"`` and
            ``"network"``; None for all that suit the data.
        folds: Of the cross-validation.
        progress: Forces the bar on or off.

    Attributes:
        outputs_: The engine behind each output. It may change.
        units_, passed_over_: From a table: the units that it states, and the columns not used.

    >>> X = torch.rand(15, 2)
    >>> model = Surrogate().fit(X, (3 * X).sin().sum(1), 3 * (3 * X).cos())
    >>> mean, std = model.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(1), model.validation_.normalised_rmse < 0.1
    (array([2.]), True)
    """

    outputs_: list[Output]
    is_vector_: bool
    units_: dict[str, str]
    passed_over_: list[str]

    def __init__(
        self, members: Sequence[str] | None = None, folds: int = 4, progress: bool | None = None
    ) -> None:
        self.members, self.folds, self.progress = members, folds, progress

    def fit(self, X: Any, y: Any, dy: Any = None) -> "Surrogate":
        """Fit to ``(n, d)`` inputs, which may be text, booleans or categories in a frame.

        ``y`` is ``(n,)`` or ``(n, k)``, and ``dy`` is ``(n, d)`` or ``(n, k, d)``, or a frame with
        columns such as ``dcd_dmach``. NaN in either is "not observed".
        """
        encoding = Encoding.of(X)
        return self._fit(encoding, *each_output(encoding, X, y, dy))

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
        **options: Any,
    ) -> "Surrogate":
        """A surrogate fitted to a text file, a workbook, a frame or a ``Table``.

        It reads as the command line does, whose flags have these arguments' names. ``options`` go
        to the constructor.
        """
        targets, inputs, ignore, gradients = map(_listed, (target, inputs, ignore, gradients))
        reading = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
        table, declared = tabled.as_table(table, targets, missing, **reading)
        roles = tabled.roles_of(table, targets, inputs, ignore, gradients, declared)
        model = cls._fit(
            cls(**options), *tabled.observations(table, roles, device), isinstance(target, str)
        )
        model.units_, model.passed_over_ = roles[0].units, roles[0].passed_over
        return model

    @full_precision
    @torch.inference_mode(False)  # Predictions may need autograd, whatever the fit's caller does.
    def _fit(
        self, encoding: Encoding, outputs: dict[str, Observations], is_vector: bool
    ) -> "Surrogate":
        given = [self.members] if isinstance(self.members, str) else self.members or MEMBERS
        names = [choice(name, MEMBERS, "member") for name in given]
        if not isinstance(self.folds, numbers.Integral) or self.folds < 2:
            raise ValueError(f"folds must be a whole number from 2 up, not {self.folds!r}.")
        fitted = []
        with progress_bar("Fitting", self.progress, total=0) as bar:
            for target, data in outputs.items():
                about = f"{target}: " * (len(outputs) > 1)
                if doubt := suspect_gradients(data, encoding.columns):
                    warn(about + doubt)
                ensemble = Ensemble.fit(data, names, self.folds, bar)
                if doubt := no_better_than_the_mean(ensemble.validation()):
                    warn(about + doubt)
                fitted.append(Output(target, encoding, ensemble))
        self.outputs_, self.is_vector_ = fitted, is_vector
        self.units_, self.passed_over_ = {}, []
        return self

    def _outputs(self) -> list[Output]:
        check_is_fitted(self)
        return self.outputs_

    def _only(self) -> Output:
        first, *others = self._outputs()
        if others:
            raise ValueError(f"Choose one of the outputs first, as model[{first.name!r}].")
        return first

    def __getitem__(self, output: str | int) -> "Surrogate":
        """The surrogate of one output, by its name or its place."""
        if isinstance(output, str) and output not in self.targets_:
            raise KeyError(f"There is no output {output}; they are {', '.join(self.targets_)}.")
        place = self.targets_.index(output) if isinstance(output, str) else output
        one = copy.copy(self)
        one.outputs_, one.is_vector_ = [self._outputs()[place]], True
        return one

    @property
    def targets_(self) -> list[str]:
        """The outputs' names."""
        return [output.name for output in self._outputs()]

    @property
    def inputs_(self) -> list[str]:
        """The inputs' names, from a frame or a table, or else ``x0``, ``x1``, ..."""
        return self._outputs()[0].encoding.inputs

    @property
    def categories_(self) -> dict[str, list[str]]:
        """The levels of each input that is not a number."""
        each = zip(self.inputs_, self._outputs()[0].encoding.levels)
        return {name: levels for name, levels in each if levels}

    @property
    def data_(self) -> Observations:
        """One output's runs, with a column of zeros and ones for each level of a category."""
        return self._only().ensemble.data

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return len(self.inputs_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The inputs' names, if they came in a frame."""
        if not (names := self._outputs()[0].encoding.names):
            raise AttributeError("The inputs have no names, as X was not a frame.")
        return np.array(names, dtype=object)

    @property
    def validation_(self) -> Scores:
        """One output's ``rmse``, ``normalised_rmse`` and ``coverage`` on the held-out runs."""
        return self._only().ensemble.validation()

    @property
    def weights_(self) -> dict[str, float]:
        """For one output, the weight of each member that was tried."""
        return self._only().ensemble.weights

    @torch.no_grad()
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """NumPy means in the shape of ``y``; on request, a new run's standard deviations too."""

        def joined(columns: list[torch.Tensor]) -> np.ndarray:
            return as_array(columns[0] if self.is_vector_ else torch.stack(columns, 1))

        if not return_std:
            return joined([output.mean(X) for output in self._outputs()])
        each = [output.posterior(X) for output in self._outputs()]
        return joined([found.mean for found in each]), joined([found.std for found in each])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean R² of the outputs. A frame's columns are matched by name."""
        if set(self.targets_) <= set(column_names(y) or ()):
            y = y[self.targets_]
        return super().score(X, y, sample_weight)

    def posterior(self, X: Any, gradient: bool = False) -> Prediction:
        """One output's prediction of new runs, differentiable in a tensor ``X``.

        The partial in a category is NaN.
        """
        return self._only().posterior(X, gradient)

    def sensitivity(self) -> Sensitivity:
        """One output's Sobol indices over the runs' box, and its leading directions."""
        return self._only().sensitivity

    def summary(self) -> str:
        """For each output: how good the model is, what matters, and what was chosen."""
        parts = [output.summary() for output in self._outputs()]
        unused = printable(f"Not used: {', '.join(self.passed_over_)}.")
        return "\n\n".join(parts + [unused] * bool(self.passed_over_))

    def plot(self) -> "Figure":
        """A Matplotlib figure: cross-validated predictions, sensitivities and slices."""
        from matplotlib.figure import Figure

        outputs = self._outputs()
        figure = Figure((10.5, 7.5 * len(outputs)), layout="constrained")
        for canvas, output in zip(figure.subfigures(len(outputs), squeeze=False).flat, outputs):
            output.draw(canvas, self.units_)
        return figure

    def save(self, path: PathLike) -> None:
        """Write one file, which holds the runs but no code."""
        write_atomically({file_at(path): self.to_bytes()})

    def to_bytes(self) -> bytes:
        """What :meth:`save` writes."""
        outputs = self._outputs()
        described = {"units": self.units_, "passed_over": self.passed_over_}
        return saving.encode(
            outputs, options=self.get_params(), is_vector=self.is_vector_, **described
        )

    @classmethod
    def load(cls, path: PathLike, device: torch.device | str = "cpu") -> "Surrogate":
        """Open a saved surrogate."""
        description, outputs = saving.read(path, device)
        model = cls(**description["options"])
        model.outputs_, model.is_vector_ = outputs, description["is_vector"]
        model.units_ = description.get("units", {})
        model.passed_over_ = description.get("passed_over", [])
        return model


def _listed(names: str | Sequence[str] | None) -> Any:
    return [names] if isinstance(names, str) else None if names is None else list(names)
