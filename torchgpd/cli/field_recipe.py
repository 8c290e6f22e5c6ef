"""What ``--field`` changes in ``torchgpd fit``: the outputs are fitted and scored together."""

import io

import torch

from torchgpd.analysis import Scores
from torchgpd.cli import output
from torchgpd.cli.config import Settings
from torchgpd.cli.recipes import Report
from torchgpd.models import Dataset, FieldScores, Model

_DOTS_AN_INCH = 110


class FieldRecipe:
    """Its ``predictions.csv`` has the columns of ``--auto``: a row for each run and target."""

    reports_gradients = False

    def __init__(self, settings: Settings) -> None:
        from torchgpd.models import Surrogate  # Late, as scikit-learn is slow to load.

        self.model = Surrogate(field=True)
        if settings.folds is not None:
            self.model.set_params(folds=settings.folds)

    def fit(self, train: Dataset) -> Model:
        return self.model.fit(train, None)

    def report(self, test: Dataset | None, held_out: dict[str, Scores]) -> Report:
        """It scores the ``test`` runs itself, as one output at a time would take far longer."""
        model = self.model
        lines = [f"Inputs: {', '.join(model.inputs_)}", "", *model.summary().split("\n")]
        predictions = [self._columns(model.validation_)]
        if test:
            values = torch.stack([own.table[:, 0] for own in test.outputs.values()], 1)
            prediction = model.posterior(test.schema.codes(test.x))
            scores = FieldScores("held-out", test.x, values, prediction)
            lines += ["", f"The field, {scores}"]
            predictions.append(self._columns(scores))
        image = io.BytesIO()
        model.plot().savefig(image, format="png", dpi=_DOTS_AN_INCH)
        return Report(lines, predictions, image.getvalue())

    def _columns(self, scores: FieldScores) -> output.Columns:
        schema = self.model.schema
        m, k = scores.values.shape
        numbers = [("actual", scores.values), *output.value_columns(scores.prediction)]
        return [
            ("set", [scores.name] * (m * k)),
            ("target", [target for target in schema.targets for _ in range(m)]),
            *((name, cells * k) for name, cells in zip(schema.inputs, schema.cells(scores.x))),
            *((name, table.mT.flatten()) for name, table in numbers),
        ]
