"""Finding which column of a table is which. Where that is in doubt, a warning says so."""

from collections.abc import Sequence

from torchgpd.data.tables import role_bookkeeping as bookkeeping
from torchgpd.data.tables import role_clues as clues
from torchgpd.data.tables.role_partials import (
    ListedPartials,
    ParsedPartial,
    PartialNames,
    Partials,
    SecondPartial,
    match_by_name,
)
from torchgpd.data.tables.roles import Roles, find_error_bars
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import suggestion, warn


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
    if table.with_entries([target]) != [target]:
        table.require(target)  # Refuses a vector, and names its entries.
    finder = _RoleFinder(table, [target], inputs, ignore, errors, gradients, categories=False)
    return finder.roles()[0]


def shared_roles(
    table: Table,
    targets: Sequence[str],
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    gradients: Sequence[str] | None = None,
    categories: bool = True,
    errors: str | None = None,
) -> list[Roles]:
    """The roles for each of several targets, which share their inputs.

    With ``categories``, text that takes a few values is an input too. ``gradients`` lists one
    target's partials after another's, or names them as ``"target/input=column"``. A vector stands
    for all its entries. ``errors`` names the error bars of a single target.

    >>> _ = Path("runs.csv").write_text("mach,cd,cl\\n0.3,0.01,0.4\\n0.5,0.04,0.6")
    >>> [roles.inputs for roles in shared_roles(read_table(Path("runs.csv")), ["cd", "cl"])]
    [['mach'], ['mach']]
    """
    return _RoleFinder(table, targets, inputs, ignore, errors, gradients, categories).roles()


def _has_partials_alone(table: Table, target: str) -> bool:
    """Whether the target has no column, but another is beyond doubt named as its partial."""
    if table.find(target) is not None:
        return False
    grammar = PartialNames([*table.names, target])
    partials = filter(None, map(grammar.read, range(len(table.names))))
    return any(partial.output == len(table.names) and not partial.guess for partial in partials)


class _RoleFinder:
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
        targets = table.with_entries(targets)
        inputs = None if inputs is None else table.with_entries(inputs)
        ignore = table.with_entries(ignore) or ignore
        set_aside = {table.require(name) for name in ignore}
        clashes = [name for name in [*targets, *(inputs or ())] if table.find(name) in set_aside]
        table = table.without(ignore)
        self.absent = [name for name in targets if _has_partials_alone(table, name)]
        for name in clashes:
            if name not in self.absent:
                raise ValueError(
                    f"{table.path}: {name!r} cannot be a target or an input, as it is also "
                    "ignored or names the fidelity."
                )
        for name in self.absent:
            warn(f"{table.path} has no column {name!r}, so it is known by its partials alone.")
            table = table.with_empty(name)
        self.table = table
        self.ignore = ignore
        self.errors = errors
        self.allows_categories = categories
        self.targets = [table.require(name) for name in targets]
        if not targets or len(set(self.targets)) < len(targets):
            raise ValueError(f"Name one or more distinct targets, not {list(targets)}.")
        self.listed_inputs = None if inputs is None else [table.require(name) for name in inputs]
        self.listed_partials = None if gradients is None else ListedPartials(table, gradients)
        self.unused: dict[int, str] = {}  # Columns with the reason, or "" if none is to be shown.

        self.error_bars: dict[int, int] = {}  # Their columns, with the column that each is of.
        for column, name in enumerate(table.names):
            bar_column = find_error_bars(table, name) if name else None
            if bar_column is not None:
                self.error_bars[bar_column] = column

        taken: set[int | None] = {*self.targets, *self.error_bars}
        if self.listed_inputs:
            taken.update(self.listed_inputs)
        if self.listed_partials:
            taken.update(self.listed_partials.columns)
        if errors:
            taken.add(table.require(errors))

        # The other columns are either named like partials, or candidates for inputs.
        self.grammar = PartialNames(table.names)
        self.like_partials: dict[int, ParsedPartial] = {}
        self.second_partials: dict[int, SecondPartial] = {}
        self.candidates: list[int] = []
        for column in range(len(table.names)):
            if column in taken:
                continue
            if second := self.grammar.read_second(table.names[column]):
                self.second_partials[column] = second
            elif parsed := self.grammar.read(column):
                self.like_partials[column] = parsed
            else:
                self.candidates.append(column)

    def roles(self) -> list[Roles]:
        """One for each target."""
        table = self.table
        inputs = self._find_inputs() if self.listed_inputs is None else self.listed_inputs
        if not inputs or set(inputs) & set(self.targets):
            raise ValueError(
                f"{table.path} needs at least one input, and the target cannot be one."
            )
        categories = [table.names[column] for column in self._categories(inputs)]
        partials = self._find_partials(inputs)
        second_partials = self._find_second_partials(inputs)
        if self.listed_inputs is None:
            self._warn_of_doubtful_inputs(inputs, with_partials={wrt for _, wrt in partials})

        input_names = [table.names[column] for column in inputs]
        partial_names = {pair: table.names[column] for pair, column in partials.items()}
        passed_over = [f"{self._name(c)} ({why})" for c, why in sorted(self.unused.items()) if why]
        units = {table.names[c]: table.units[c] for c in inputs + self.targets if table.units[c]}
        return [
            Roles(
                target=table.names[target],
                inputs=input_names,
                errors=self.errors,
                ignore=self.ignore,
                passed_over=passed_over,
                categories=categories,
                partials=[partial_names.get((target, wrt)) for wrt in inputs],
                units=units,
                has_target=table.names[target] not in self.absent,
                second_partials=second_partials[target],
            )
            for target in self.targets
        ]

    def _name(self, column: int) -> str:
        return self.table.names[column] or f"column {column + 1}"

    def _warn(self, column: int, message: str, advice: str) -> None:
        warn(f"{self.table.path}: {self._name(column)} {message}. {advice}")

    def _find_inputs(self) -> list[int]:
        outputs = {partial.output for partial in self.like_partials.values()}
        has_partials_of_targets = None in outputs or not outputs.isdisjoint(self.targets)
        with_partials = {partial.input for partial in self.like_partials.values()}
        for second in self.second_partials.values():
            outputs.add(second.column)
            with_partials.update(second.inputs or ())
        if self.listed_partials:
            labels = self.listed_partials.labels
            with_partials.update(self.table.find(label) for label in labels if label)

        siblings = self._other_entries_of_targets()
        for column in self.candidates:
            if column in siblings:
                self.unused[column] = "another output"
            elif column in outputs:
                self.unused[column] = "another output"
                if not has_partials_of_targets:  # It and its partials may then be inputs.
                    message = "was left out as an output, with its partials"
                    self._warn(column, message, "--inputs can choose them.")
            elif column not in with_partials:
                why = self._why_not_an_input(column)
                if why is not None:
                    self.unused[column] = why
        for bar_column, column in self.error_bars.items():
            if column in self.candidates and bar_column not in self.targets:
                self.unused[bar_column] = f"error bars of {self._name(column)}"

        if bookkeeping.RECORD in self.unused.values():  # A solver logs its time after its results.
            for column in set(self.candidates) - with_partials - set(self.unused):
                if self._follows_target(column) and bookkeeping.is_duration(self.table, column):
                    self.unused[column] = bookkeeping.CLOCK

        inputs = [column for column in self.candidates if column not in self.unused]
        if inputs:
            return inputs
        # A count or a clock may be all that the output depends on.
        for column in reversed(list(self.unused)):
            is_count_or_clock = self.unused[column] in (bookkeeping.COUNTER, bookkeeping.CLOCK)
            if self.table.names[column] and is_count_or_clock:
                del self.unused[column]
                return [column]
        return []

    def _other_entries_of_targets(self) -> set[int | None]:
        """The columns of each vector of which a target is an entry."""
        vectors = [set(map(self.table.find, names)) for names in self.table.vectors.values()]
        return set().union(*(own for own in vectors if not own.isdisjoint(self.targets)))

    def _follows_target(self, column: int) -> bool:
        """Whether it stands after a target that itself stands after an input."""
        target = self.targets[0]
        earlier = (other for other in self.candidates if other < target)
        return target < column and any(other not in self.unused for other in earlier)

    def _why_not_an_input(self, column: int) -> str | None:
        """None for an input, and "" for a column with neither a name nor a cell."""
        table = self.table
        name = table.names[column]
        role = bookkeeping.bookkeeping_role(table, column)
        if role:
            return role
        if table.holds_numbers(column):
            if not name:
                raise ValueError(f"{table.path}: column {column + 1} has numbers but no name.")
            return None
        if clues.has_numbers_in_text(table, column):
            message = "has numbers mixed with text, and is not read as numbers"
            self._warn(column, message, "Move their unit to the heading, or pass --ignore.")
        if name and clues.is_category(table, column, self.targets[0]):
            if self.allows_categories:
                return None
            message = "looks like a category, and was left out"
            self._warn(column, message, "fit --auto can use it; --ignore drops it.")
            return "a category"
        if self.allows_categories and clues.has_repeated_labels(table, column):
            message = "has too many labels for a category, and was left out"
            self._warn(column, message, f"--inputs can choose one of up to {clues.MAX_LEVELS}.")
        is_empty = not name and not any(row[column] for row in table.rows)
        return "" if is_empty else "no numbers"

    def _categories(self, inputs: list[int]) -> list[int]:
        text_columns = [column for column in inputs if not self.table.holds_numbers(column)]
        if self.allows_categories:
            for column in text_columns:
                self._check_levels(column)
            return text_columns
        if text_columns and clues.is_category(self.table, text_columns[0], self.targets[0]):
            raise ValueError(
                f"{self.table.path}: {self._name(text_columns[0])} holds text, not numbers. "
                "It can be a category under fit --auto."
            )
        return []

    def _check_levels(self, column: int) -> None:
        count = len({row[column] for row in self.table.rows})
        if count > clues.MAX_LEVELS:
            raise ValueError(
                f"{self.table.path}: {self._name(column)} has {count:,} labels, over the limit of "
                f"{clues.MAX_LEVELS} for a category. Group them, or leave it out."
            )
        alike = clues.labels_spelt_alike(self.table, column)
        if alike:
            message = f"has both {alike[0]!r} and {alike[1]!r}, which were taken as two levels"
            self._warn(column, message, "If they are one, spell them alike.")

    def _find_partials(self, inputs: list[int]) -> Partials:
        if self.listed_partials:
            self.unused |= dict.fromkeys(self.like_partials, "not in --gradients")
            return self.listed_partials.match(self.targets, inputs)
        if self.listed_inputs is None:
            self._refuse_misspelt_partials()
        partials, unplaced = match_by_name(self.table, self.like_partials, self.targets, inputs)
        self.unused |= dict.fromkeys(unplaced, "like a partial")
        return partials

    def _find_second_partials(self, inputs: list[int]) -> dict[int, dict[tuple[int, int], str]]:
        """For each target, their columns' names by the places of their inputs."""
        found: dict[int, dict[tuple[int, int], str]] = {target: {} for target in self.targets}
        listed = self.listed_partials
        wants_none = listed is not None and all(column is None for column in listed.columns)
        for column, second in self.second_partials.items():
            if wants_none:
                self.unused[column] = "not in --gradients"
            elif second.column is None or second.inputs is None:
                self.unused[column] = "like a second derivative"
                if not self.ignore:  # Or it may name a column that is gone.
                    message = "looks like a second derivative, but it is not clear of what"
                    self._warn(column, message, "It went unused; name its columns in full.")
            elif second.column in found and set(second.inputs) <= set(inputs):
                places = inputs.index(second.inputs[0]), inputs.index(second.inputs[1])
                first_name = found[second.column].setdefault(places, self.table.names[column])
                if first_name != self.table.names[column]:
                    both = f"{first_name!r} and {self.table.names[column]!r}"
                    raise ValueError(f"{self.table.path}: {both} are one derivative; --ignore one.")
        for bar_column, column in self.error_bars.items():
            if column in self.second_partials:
                self.unused[bar_column] = "error bars of a second derivative"
        return found

    def _refuse_misspelt_partials(self) -> None:
        """A target's partial in an input that the table lacks is most likely misspelt."""
        table = self.table
        ignored = [name.casefold() for name in self.ignore]
        for column, partial in self.like_partials.items():
            unknown = partial.unknown
            if unknown and partial.output in self.targets and unknown.casefold() not in ignored:
                hint = suggestion(unknown, [table.names[c] for c in self.candidates])
                raise ValueError(
                    f"{table.path}: {table.names[column]!r} is a partial in {unknown!r}, "
                    f"which is not a column. {hint} --gradients can name it."
                )

    def _may_be_record(self, column: int, roles: set[str]) -> bool:
        follows_target = self._follows_target(column)
        return bookkeeping.may_be_bookkeeping(self.table, column, follows_target, roles)

    def _warn_of_doubtful_inputs(self, inputs: list[int], with_partials: set[int]) -> None:
        if len(inputs) == 1:
            return

        def is_subscripted(column: int) -> bool:
            return any(self.grammar.subscript(column, target) in inputs for target in self.targets)

        def warn_of(columns: list[int], singular: str, plural: str, advice: str) -> None:
            if not columns:
                return
            names = ", ".join(map(self._name, columns))
            if len(columns) == 1:
                doubt = f"{names} looks like {singular}, but was taken as input"
            else:
                doubt = f"{names} look like {plural}, but were taken as input"
            warn(f"{self.table.path}: {doubt}. {advice}, or choose with --inputs.")

        numeric = [column for column in inputs if self.table.holds_numbers(column)]
        unsure = [column for column in numeric if column not in with_partials]
        partials = [column for column in unsure if is_subscripted(column)]
        counters = [column for column in unsure if bookkeeping.counts_the_rows(self.table, column)]
        explained = with_partials.union(partials, counters)
        roles = set(self.unused.values())
        records = [c for c in inputs if c not in explained and self._may_be_record(c, roles)]
        others = [column for column in numeric if column not in partials + counters + records]
        outputs = clues.likely_outputs(self.table, others, self.targets[0], with_partials)
        warn_of(partials, "a partial", "partials", "Name partials with --gradients")
        warn_of(
            counters, "a count of the runs", "counts of the runs", "Leave them out with --ignore"
        )
        warn_of(records, "a record of the run", "records of the run", "Use --ignore")
        warn_of(outputs, "an output", "outputs", "That flatters the scores. Use --ignore")
