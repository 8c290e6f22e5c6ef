"""``torchgpd fit``, once the tables are read: fit, score the held-out runs, write and report."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from torchgpd.analysis import Scores
from torchgpd.cli import output
from torchgpd.cli.config import Settings, usable_device
from torchgpd.cli.field_recipe import FieldRecipe
from torchgpd.cli.recipes import KrigingRecipe, Recipe, SurrogateRecipe
from torchgpd.models import Dataset, Fidelity, Model, Observations, field_suggestion
from torchgpd.storage import encode_model, model_targets, write_atomically
from torchgpd.tables import Roles, Table, printable

_MAX_LISTED_TARGETS = 20  # In a warning.


def fit_and_report(
    settings: Settings, table: Table, roles: list[Roles], test_table: Table | None
) -> None:
    recipe = _recipe(settings)
    device = usable_device(settings.device)
    train = Dataset.from_table(table, roles, device=device)
    if settings.fidelity:
        levels = Fidelity.of_table(table, roles, settings.fidelity, settings.fidelity_order)
        train = replace(train, fidelity=levels)
    test = None
    if test_table:
        test = Dataset.from_table(test_table, roles, schema=train.schema, device=device)
        if settings.fidelity and test_table.find(settings.fidelity) is not None:
            own = Fidelity.of_table(test_table, roles, settings.fidelity, levels.levels)
            test = _highest(test, own)
    elif settings.holdout:
        train, test = _split(train, settings.holdout, settings.seed)

    if not settings.field:
        _suggest_field(train)
    model = recipe.fit(train)
    held_out = {}
    if test and not settings.field:
        held_out = _held_out_scores(model, test, settings, recipe.reports_gradients)
    report = recipe.report(test, held_out)

    if output.is_first_rank():
        folder = Path(settings.out)
        contents = [output.as_csv(report.predictions).encode(), report.figure, encode_model(model)]
        _warn_if_replacing(folder, model.schema.targets)
        write_atomically({folder / name: data for name, data in zip(output.FILE_NAMES, contents)})
        lines = [*report.lines, "", f"Wrote {', '.join(output.FILE_NAMES)} to {folder}"]
        output.show("".join(f"{printable(line)}\n" for line in lines))


def _highest(runs: Dataset, fidelity: Fidelity) -> Dataset:
    if not fidelity.is_highest.any():
        raise ValueError(f"No test run has the highest fidelity, {fidelity.levels[-1]}.")
    return runs.subset(fidelity.is_highest)


def _recipe(settings: Settings) -> Recipe:
    if settings.field:
        return FieldRecipe(settings)
    return SurrogateRecipe(settings) if settings.auto else KrigingRecipe(settings)


def _suggest_field(train: Dataset) -> None:
    """At once, as the fit's own warning would be shown only after the wait."""
    if suggestion := field_suggestion(train):
        warnings.filterwarnings("ignore", re.escape(suggestion))
        if output.is_first_rank():
            output.say(f"warning: {suggestion}")


def _split(runs: Dataset, share: float, seed: int) -> tuple[Dataset, Dataset]:
    """The runs to train on, and a random ``share`` of the highest fidelity's runs to hold out.

    Each level of a category keeps a run.
    """
    order = torch.randperm(len(runs), generator=torch.Generator().manual_seed(seed)).tolist()
    if runs.fidelity is not None:
        is_highest = runs.fidelity.is_highest
        order = [row for row in order if is_highest[row]]
    count = max(1, round(share * len(order)))
    needed = _last_of_each_level(runs, order)
    held_out = [row for row in order if row not in needed][:count]
    if not held_out:
        raise ValueError("No run can be held out, as each is the only one of some category.")
    if len(held_out) < count:
        warnings.warn(
            f"Only {len(held_out)} of the {count} runs are held out, so that each category keeps "
            "a run to train on.",
            stacklevel=1,
        )
    train = runs.subset(sorted(set(range(len(runs))) - set(held_out)))
    train.check_can_be_fitted()
    return train, runs.subset(sorted(held_out))


def _last_of_each_level(runs: Dataset, order: list[int]) -> set[int]:
    """For each level and output, its last run in this order; if possible, one with a value."""
    schema = runs.schema
    categories = [labels for labels, own in zip(schema.cells(runs.x), schema.levels) if own]
    needed: set[int] = set()
    for own in runs.outputs.values():
        has_value = own.table[:, 0].isfinite().tolist()
        failures_first = sorted(order, key=has_value.__getitem__)
        for labels in categories:
            needed.update({labels[row]: row for row in failures_first}.values())
    return needed


def _held_out_scores(
    model: Model, test: Dataset, settings: Settings, gradients: bool
) -> dict[str, Scores]:
    """By target. With ``gradients``, they are predicted too, where the runs have any."""
    points = test.schema.codes(test.x)
    scores = {}
    for target, one in model.by_output().items():
        runs = Observations(test.x, *test.outputs[target])
        gradient = gradients and bool(runs.dims) and one.has_gradient
        if settings.auto and not one.data.has_any_value:  # Their values have another constant.
            runs = replace(runs, table=pad(runs.table[:, 1:], (1, 0), value=torch.nan))
            gradient = True
        noise: Any = True
        if runs.y_var is not None and one.data.y_var is not None and not settings.auto:
            noise = runs.y_var  # A run's own error bar says more than a smooth fit to the others'.
        found = one.posterior(points, gradient, noise, draws=settings.draws, seed=settings.seed)
        scores[target] = Scores("held-out", runs, found)
    return scores


def _warn_if_replacing(folder: Path, targets: list[str]) -> None:
    """If the folder holds the model of other targets."""
    try:
        earlier = model_targets(folder) if folder.is_dir() else []
    except (OSError, ValueError):  # There is no model to lose.
        return
    if earlier and earlier != targets:
        is_long = len(earlier) > _MAX_LISTED_TARGETS
        names = f"{earlier[0]} to {earlier[-1]}" if is_long else ", ".join(earlier)
        warnings.warn(
            f"The model of {names} in {folder} has been replaced by this one. "
            "To keep both, give each a folder with --out.",
            stacklevel=1,
        )
