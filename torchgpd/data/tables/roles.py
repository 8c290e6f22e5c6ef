"""Which column of a table is which. Where that is in doubt, a warning says so."""

from collections.abc import Sequence
from dataclasses import replace

from torchgpd.data.tables import clues
from torchgpd.data.tables.columns import Roles, error_column
from torchgpd.data.tables.matching import NamedPartials, Partials, match_by_name
from torchgpd.data.tables.partials import PartialNames
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import note, suggestion


def find_roles(
    table: Table,
    target: str,
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    errors: str | None = None,
    gradients: Sequence[str] | None = None,
) -> Roles:
    """The roles of the columns for modelling ``target``; by default all that can be are inputs.

    ``gradients`` names the partials' columns: one for each input in turn, with ``-`` for none, or
    as ``"input=column"``.

    >>> _ = Path("runs.csv").write_text("id,mach,cd,dcd_dmach\\n1,0.3,0.01,0.2\\n2,0.5,0.04,0.3")
    >>> table = read_table(Path("runs.csv"))
    >>> roles = find_roles(table, "cd")
    >>> roles.inputs, roles.passed_over, roles.read(table).y
    (['mach'], ['id (row labels)'], [[0.01, 0.04], [0.2, 0.3]])
    """
    return _Casting(table, [target], inputs, ignore, errors, gradients, categories=False).roles()[0]


def shared_roles(
    table: Table,
    targets: Sequence[str],
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    gradients: Sequence[str] | None = None,
    categories: bool = True,
) -> list[Roles]:
    """The roles for each of several targets, which share their inputs.

    With ``categories``, text that takes a few values is an input too. ``gradients`` lists one
    target's partials after another's, or names them as ``"target/input=column"``.

    >>> _ = Path("runs.csv").write_text("mach,cd,cl\\n0.3,0.01,0.4\\n0.5,0.04,0.6")
    >>> [roles.inputs for roles in shared_roles(read_table(Path("runs.csv")), ["cd", "cl"])]
    [['mach'], ['mach']]
    """
    return _Casting(table, targets, inputs, ignore, None, gradients, categories).roles()


class _Casting:
    """Gives each column a role: first those that the user named, then partials, then inputs."""

    def __init__(
        self,
        table: Table,
        targets: Sequence[str],
        inputs: Sequence[str] | None,
        ignore: Sequence[str],
        errors: str | None,
        gradients: Sequence[str] | None,
        categories: bool,
    ) -> None:
        for name in ignore:
            table.require(name)
        self.table = table = table.without(ignore)
        self.ignore, self.errors, self.categories = ignore, errors, categories
        self.targets = [table.require(name) for name in targets]
        if not targets or len(set(self.targets)) < len(targets):
            raise ValueError(f"Name one or more distinct targets, not {list(targets)}.")
        self.chosen = None if inputs is None else [table.require(name) for name in inputs]
        self.named = None if gradients is None else NamedPartials(table, gradients)
        self.unused: dict[int, str] = {}

        self.bars = {error_column(table, name): c for c, name in enumerate(table.names) if name}
        taken: set[int | None] = {
            *self.bars,
            *self.targets,
            *(self.chosen or ()),
            *(self.named.columns if self.named else ()),
        }
        taken.add(table.require(errors) if errors else None)
        self.spelling = PartialNames(table.names)
        free = [column for column in range(len(table.names)) if column not in taken]
        self.readings = {column: found for column in free if (found := self.spelling.read(column))}
        self.free = [column for column in free if column not in self.readings]

    def _name(self, column: int) -> str:
        return self.table.names[column] or f"column {column + 1}"

    def _doubt(self, columns: list[int], message: str) -> None:
        if columns:
            note(f"{self.table.path}: {', '.join(map(self._name, columns))} {message}")

    def roles(self) -> list[Roles]:
        table, inputs = self.table, self._inputs() if self.chosen is None else self.chosen
        if not inputs or set(inputs) & set(self.targets):
            raise ValueError(
                f"{table.path} needs at least one input, and the target cannot be one."
            )
        text = [column for column in inputs if not table.holds_numbers(column)]
        if text and not self.categories and clues.has_levels(table, text[0], self.targets[0]):
            advice = "It can be a category under fit --auto."
            raise ValueError(
                f"{table.path}: {self._name(text[0])} holds text, not numbers. {advice}"
            )
        partials = {place: table.names[column] for place, column in self._partials(inputs).items()}
        if self.chosen is None:
            self._doubt_inputs(inputs, sloped={of for _, of in partials})
        shared = Roles(
            target="",
            inputs=[table.names[column] for column in inputs],
            errors=self.errors,
            ignore=self.ignore,
            passed_over=[
                f"{self._name(c)} ({why})" for c, why in sorted(self.unused.items()) if why
            ],
            categories=[table.names[column] for column in text if self.categories],
            units={
                table.names[c]: table.units[c] for c in (*inputs, *self.targets) if table.units[c]
            },
        )
        return [
            replace(
                shared, target=table.names[own], partials=[partials.get((own, c)) for c in inputs]
            )
            for own in self.targets
        ]

    def _inputs(self) -> list[int]:
        outputs = {found.output for found in self.readings.values()}
        sloped = {found.input for found in self.readings.values()}
        sloped |= (
            {self.table.find(label) for label in self.named.labels if label}
            if self.named
            else set()
        )
        for column in self.free:
            if column in outputs:
                self.unused[column] = "another output"
                if outputs.isdisjoint([None, *self.targets]):  # Its slopes may be inputs, too.
                    self._doubt(
                        [column],
                        "was left out as an output, with its partials. --inputs can choose them.",
                    )
            elif column not in sloped and (why := self._why_no_input(column)) is not None:
                self.unused[column] = why
        for bars, of in self.bars.items():
            if bars is not None and of in self.free and bars not in self.targets:
                self.unused[bars] = f"error bars of {self._name(of)}"
        if inputs := [column for column in self.free if column not in self.unused]:
            return inputs
        # A count or a clock may be all that the output depends on.
        named = (column for column in self.unused if self.table.names[column])
        kept = [column for column in named if clues.bookkeeping(self.table, column)][-1:]
        self.unused = {column: why for column, why in self.unused.items() if column not in kept}
        return kept

    def _why_no_input(self, column: int) -> str | None:
        """None for an input, and "" for a column with neither a name nor a cell."""
        table, name = self.table, self.table.names[column]
        if why := clues.bookkeeping(table, column):
            return why
        if table.holds_numbers(column):
            if not name:
                raise ValueError(f"{table.path}: column {column + 1} has numbers but no name.")
            return None
        if clues.has_numbers_in_text(table, column):
            advice = "Move their unit to the heading, or pass --ignore."
            self._doubt(
                [column], f"has numbers mixed with text, and is not read as numbers. {advice}"
            )
        if name and clues.has_levels(table, column, self.targets[0]):
            if self.categories:
                return None
            advice = "fit --auto can use it; --ignore drops it."
            self._doubt([column], f"looks like a category, and was left out. {advice}")
            return "a category"
        labels = [row[column] for row in table.rows if row[column]]
        repeats = len(labels) > len(table.rows) / 2 and 1 < len(set(labels)) < 0.8 * len(labels)
        if self.categories and repeats:
            advice = "--inputs can choose it."
            self._doubt([column], f"has too many labels for a category, and was left out. {advice}")
        return "no numbers" if name or labels else ""

    def _partials(self, inputs: list[int]) -> Partials:
        if self.named:
            self.unused |= dict.fromkeys(self.readings, "not in --gradients")
            return self.named.matched(self.targets, inputs)
        if self.chosen is None:
            self._refuse_misspellings()
        partials, strays = match_by_name(self.table, self.readings, self.targets, inputs)
        self.unused |= dict.fromkeys(strays, "like a partial")
        return partials

    def _refuse_misspellings(self) -> None:
        """A partial in an input that the table lacks is most likely one."""
        table, ignored = self.table, [name.casefold() for name in self.ignore]
        plain = [table.names[column] for column in self.free]
        for column, found in self.readings.items():
            if (
                found.unknown
                and found.output in self.targets
                and found.unknown.casefold() not in ignored
            ):
                raise ValueError(
                    f"{table.path}: {table.names[column]!r} is a partial in {found.unknown!r}, "
                    f"which is not a column. {suggestion(found.unknown, plain)} --gradients "
                    "can "
                    "name it."
                )

    def _doubt_inputs(self, inputs: list[int], sloped: set[int]) -> None:
        table, subscripted = self.table, self.spelling.subscripted
        numeric = [column for column in inputs if table.holds_numbers(column)]
        unsure = [column for column in numeric if column not in sloped and len(inputs) > 1]
        partials = [c for c in unsure if any(subscripted(c, own) in inputs for own in self.targets)]
        counters = [column for column in unsure if clues.counts_the_rows(table, column)]
        others = [column for column in numeric if column not in partials + counters]
        outputs = clues.likely_outputs(table, others, self.targets[0], sloped)
        for columns, one, many, advice in (
            (partials, "a partial", "partials", "Name partials with --gradients"),
            (counters, "a count of the runs", "counts of the runs", "Leave them out with --ignore"),
            (outputs, "an output", "outputs", "That flatters the scores. Use --ignore"),
        ):
            looks = (
                f"looks like {one}, but was" if len(columns) == 1 else f"look like {many}, but were"
            )
            self._doubt(columns, f"{looks} taken as input. {advice}, or choose with --inputs.")
