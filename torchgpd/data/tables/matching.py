"""Which column is the partial of which output in which input."""

import re
from collections.abc import Sequence

from torchgpd.data.tables.partials import Reading
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import note, suggestion

Partials = dict[tuple[int, int], int]  # Their columns, by those of their output and their input.


class NamedPartials:
    """The user's list: a column for each target and input in turn, or pairs such as ``mach=g1``."""

    def __init__(self, table: Table, words: Sequence[str]) -> None:
        self.table = table
        self.labels, self.columns = list[str](), list[int | None]()
        for word in words:
            is_pair = "=" in word and table.find(word) is None
            label, _, name = word.partition("=") if is_pair else ("", "", word)
            self.labels.append(label)
            self.columns.append(None if name in ("-", "none") else table.require(name))

    def matched(self, targets: list[int], inputs: list[int]) -> Partials:
        places = [(target, of) for target in targets for of in inputs]
        if all(column is None for column in self.columns):
            return {}
        if all(self.labels):
            places = [self._place(label, targets, inputs) for label in self.labels]
        elif any(self.labels) or len(self.columns) != len(places):
            names = [self.table.names[column] for column in inputs]
            each = ", ".join(names) + " and each target" * (len(targets) > 1)
            raise ValueError(
                f"--gradients needs {len(places)} columns, one for each of {each}, with - for "
                f"none; or pairs such as {names[0]}=COLUMN. It has {len(self.columns)}."
            )
        found = {place: column for place, column in zip(places, self.columns) if column is not None}
        used = [*found.values(), *inputs, *targets]
        if len(set(used)) < len(used) or len(set(places)) < len(places):
            raise ValueError(
                "--gradients names a column twice, or one that is an input or a target."
            )
        return found

    def _place(self, label: str, targets: list[int], inputs: list[int]) -> tuple[int, int]:
        output, _, name = label.partition("/") if len(targets) > 1 else ("", "", label)
        target = self.table.find(output) if len(targets) > 1 else targets[0]
        of = self.table.find(name)
        if target is None or of is None or target not in targets or of not in inputs:
            form = "TARGET/INPUT" if len(targets) > 1 else "INPUT"
            hint = suggestion(name or label, (self.table.names[column] for column in inputs))
            raise ValueError(f"In --gradients, {label!r} must be {form}. {hint}")
        return target, of


def match_by_name(
    table: Table, readings: dict[int, Reading], targets: list[int], inputs: list[int]
) -> tuple[Partials, list[int]]:
    """The partials, and the columns that look like partials but could not be placed."""
    readings = _with_numbered(table, readings, inputs)
    bare = [found.input for found in readings.values() if found.output is None]
    outputs = {found.output for found in readings.values()}
    # Names such as grad_mach leave no doubt if each input has one, and no other output is about.
    is_whole_set = len(bare) == len(inputs) and set(bare) == set(inputs) and outputs == {None}
    partials, guesses, strays = Partials(), [], []
    # A name that says all comes before one that leaves something to be guessed.
    for column in sorted(readings, key=lambda c: readings[c].guess or readings[c].output is None):
        found, name = readings[column], table.names[column]
        output = targets[0] if found.output is None and len(targets) == 1 else found.output
        is_unused = output not in targets or found.unknown or found.input not in (None, *inputs)
        if output is not None and is_unused:
            continue
        if output is None or found.input is None or (output, found.input) in partials:
            strays.append(column)
            continue
        partials[output, found.input] = column
        if found.guess or (found.output is None and not is_whole_set):
            guesses.append(f"{name} as d{table.names[output]}/d{table.names[found.input]}")
    if guesses:
        advice = "If that is wrong, say which are which with --gradients."
        note(f"{table.path}: took {', '.join(guesses)}. {advice}")
    if strays:
        names = ", ".join(table.names[column] for column in strays)
        looks = "looks like a partial" if len(strays) == 1 else "look like partials"
        note(
            f"{table.path}: {names} {looks}, but it is not clear of what, and so went unused. "
            "Name partials with --gradients, or inputs with --inputs."
        )
    return partials, strays


def _with_numbered(
    table: Table, readings: dict[int, Reading], inputs: list[int]
) -> dict[int, Reading]:
    """Columns such as grad_0, grad_1 go with the inputs in turn, if there is one for each."""
    vague = [column for column, found in readings.items() if found == Reading(None, None)]
    numbered = [column for column in vague if table.names[column].rstrip(")]")[-1:].isdecimal()]
    if len(numbered) != len(inputs):
        return readings
    numbered.sort(key=lambda column: int(re.findall(r"\d+", table.names[column])[-1]))
    return readings | {
        column: Reading(None, of, guess=True) for column, of in zip(numbered, inputs)
    }
