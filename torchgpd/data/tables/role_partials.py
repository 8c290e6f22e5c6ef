"""Which column is the partial of which output in which input, by its name or as the user says."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import suggestion, warn

Partials = dict[tuple[int, int], int]  # Their columns, by those of their output and their input.

_MAX_NAME_LENGTH = 200  # Every place to cut a name is tried, which is slow on a long one.
_MAX_COLUMNS_ABBREVIATED = 1000  # Each abbreviation is tried on each column; bounds the time.

_DERIVATIVE_WORDS = (
    "grad",
    "gradient",
    "sens",
    "sensitivity",
    "deriv",
    "derivative",
    "jac",
    "jacobian",
    "diff",
    "partial",
)
_GENERIC_OUTPUTS = ("f", "y", "F", "J", "obj")  # As in df/dx, whatever the output is called.
_INPUT_ALIASES = {"α": "alpha", "β": "beta", "θ": "theta", "aoa": "alpha", "AoA": "alpha"}

# Names with both output and input, cut down to letters and digits: what comes before the output,
# between it and the input, and after that.
_FORMS = [
    ("d", "d", ""),  # dcd_dmach
    ("", "wrt", ""),  # cd_wrt_mach
    ("d", "wrt", ""),  # dcd_wrt_mach
    ("d", "byd", ""),  # dcd_by_dmach
    ("d", "", ""),  # D(cd, mach)
]
for _word in _DERIVATIVE_WORDS:
    _FORMS += [
        (_word, "", ""),  # grad_cd_mach
        (_word, "wrt", ""),  # grad_cd_wrt_mach
        ("", _word, ""),  # cd_grad_mach
        ("", "", _word),  # cd_mach_grad
    ]

_DERIVATIVE = f"(?:{'|'.join(_DERIVATIVE_WORDS)}|adj|adjoint|slope|∇)"
_QUOTIENT = re.compile(
    r"""
    [d∂] [\s_]* \(? (?P<output>.+?) \)?     # d(cd)
    \s* [_/ .] \s*                          # /
    [d∂] [\s_]* \(? (?P<input>.+?) \)?      # d(mach)
    """,
    re.VERBOSE | re.IGNORECASE,
)
_PREFIXED_INPUT = re.compile(
    rf"""
    (?: (?i:{_DERIVATIVE}) (?: [\W_]+ | (?=[A-Z\d]) )    # grad_mach, grad[mach], gradMach
      | ∇ | [d∂]/[d∂] | [gG]_                            # ∇mach, d/dmach, g_mach
    )
    \W* (?P<input>.+?) [\])]?
    """,
    re.VERBOSE,
)
_SUFFIXED_INPUT = re.compile(rf"(?i)(?P<input>.+?)[\W_]+{_DERIVATIVE}")  # mach_grad
_LIKE_A_PARTIAL = re.compile(
    rf"""
      (^|[\W_]) {_DERIVATIVE} (\d|[\W_]|$)    # grad0, my_grad
    | ^[d∂] .* / \s* [d∂]                     # dq/dz
    | ∂ | ∇ | [\W_]wrt[\W_]
    """,
    re.VERBOSE | re.IGNORECASE,
)
# A bed's slope or a pressure gradient is often an input in its own right.
_MAY_BE_AN_INPUT = re.compile(
    r"(?i)(^|[\W_])(slope|diff|adj|partial|gradient|sensitivity)([\W_]|$)"
)
# Enough for a column that is known to hold a partial, or its variance. {} is an input's name.
_INPUT_AT_END = r"[ _(]?{}[)\]]?(_var)?$"  # mach, (mach), mach_var
_OUTPUT_AT_START = r"[d∂][ _(]?(?P<output>.+?)\)?[ _/]+[d∂]"  # dcd_d, d(cd)/d
_SUBSCRIPTED = re.compile(r"(?P<head>.+?)[_.,](?P<input>.+)")  # cl_alpha, d_alpha
_DIFFERENTIAL = re.compile(r"[dD](?P<input>.+)")  # dalpha
_ENDS_IN_A_DIGIT = re.compile(r"\d\W?$")  # slope_1, slope[1]
# In letters and digits, d2cd_dmach_dalpha, ∂²cd/∂mach∂alpha and d^2cd/dmach^2 all start so.
_SECOND_ORDER = "d2"
_LETTER_D = re.compile("[dD]")
_DIGITS = re.compile(r"\d+")
_WORD = re.compile(r"[^\W_]+")
_NOT_ALPHANUMERIC = re.compile(r"[\W_]")


def partial_name(target: str, name: str) -> str:
    """The plain spelling of the partial of ``target`` in the input ``name``."""
    return f"d{target}_d{name}"


@dataclass(frozen=True)
class ParsedPartial:
    """What a partial's name says."""

    output: int | None  # Its column, if the name tells it.
    input: int | None  # Likewise.
    guess: bool = False  # One of them was abbreviated, or the name may mean something else.
    unknown: str | None = None  # The input's name, if no column has it.


@dataclass(frozen=True)
class SecondPartial:
    """What a second derivative's name says."""

    output: str  # The letters and digits of its name.
    column: int | None  # The output's, if it has one.
    inputs: tuple[int, int] | None  # Their columns, if the name tells both.


_VAGUE = ParsedPartial(None, None)  # Like a partial, but of nothing in particular.


def _letters(name: str) -> str:
    """The name's letters and digits."""
    return _NOT_ALPHANUMERIC.sub("", unicodedata.normalize("NFKC", name).replace("∂", "d"))


class PartialNames:
    """The grammar of partials' names. It reads each of a table's names in the light of the rest."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._columns_by_letters: dict[str, list[int]] = defaultdict(list)
        for column, name in enumerate(names):
            self._columns_by_letters[_letters(name).casefold()].append(column)

    def read(self, column: int) -> ParsedPartial | None:
        """None unless the column's name is like a partial's."""
        name = self.names[column]
        if not 0 < len(name) < _MAX_NAME_LENGTH or self.read_second(name):
            return None
        return (
            self._read_both_in_full(column)
            or self._read_abbreviated_quotient(name)
            or self._read_input_alone(name)
            or self._read_vague(name)
        )

    def read_second(self, name: str) -> SecondPartial | None:
        """Such as ``d2cd_dmach_dalpha`` or ``d2cd/dmach2``, if it names its output or inputs."""
        letters = _letters(name)
        if not letters.lower().startswith(_SECOND_ORDER) or len(name) >= _MAX_NAME_LENGTH:
            return None
        readings = []
        for output, rest in _cuts_at_d(letters[len(_SECOND_ORDER) :]):
            pairs = [*_cuts_at_d(rest), *([(rest[:-1], rest[:-1])] if rest.endswith("2") else [])]
            found = [(self._find(first), self._find(second)) for first, second in pairs]
            inputs = next(((i, j) for i, j in found if i is not None and j is not None), None)
            column = self._find(output)
            if inputs or (pairs and column is not None):
                readings.append(SecondPartial(output, column, inputs))
        return max(
            readings, key=lambda r: (r.inputs is not None, r.column is not None), default=None
        )

    def read_known_partial(self, name: str) -> tuple[int | None, str | None]:
        """The input's column and the output's name, as far as a partial's ``name`` tells them.

        It is for a frame of partials. The columns are then the inputs alone, and no name needs to
        look like a partial's: it is enough that it ends in an input's.
        """
        if name in self.names:
            return self.names.index(name), None
        wrt = self._find_at_end(name)
        ending = ".+" if wrt is None else _INPUT_AT_END.format(re.escape(self.names[wrt]))
        quotient = re.fullmatch(_OUTPUT_AT_START + ending, name, re.IGNORECASE)
        if wrt is None:
            wrt = self._find_input_in_full(name.removesuffix("_var"))
        return wrt, quotient["output"] if quotient else None

    def subscript(self, column: int, output: int) -> int | None:
        """The input in a name such as ``cl_alpha`` or ``d_alpha``, which may be a partial."""
        name = self.names[column]
        match = _SUBSCRIPTED.fullmatch(name)
        if match and match["head"] not in "dD" and self._find(match["head"]) != output:
            return None
        match = match or _DIFFERENTIAL.fullmatch(name)
        if not match:
            return None
        wrt = self._find(match["input"])
        return None if wrt in (column, output) else wrt

    def _find(self, text: str) -> int | None:
        """The one column with these letters. Case, and then punctuation, settle a tie."""
        letters = _letters(text)
        if not letters:
            return None
        columns = self._columns_by_letters.get(letters.casefold(), [])
        if len(columns) > 1:
            columns = [column for column in columns if _letters(self.names[column]) == letters]
        if len(columns) > 1:
            columns = [column for column in columns if self.names[column] == text]
        return columns[0] if len(columns) == 1 else None

    def _find_abbreviated(self, text: str) -> int | None:
        """The one plain column whose name has this as its start, as a word or as its initials."""
        short = _letters(_INPUT_ALIASES.get(text, text)).casefold()
        if not short:
            return None
        columns = []
        for column, name in enumerate(self.names[:_MAX_COLUMNS_ABBREVIATED]):
            if _QUOTIENT.fullmatch(name) or _LIKE_A_PARTIAL.search(name):
                continue
            words = _WORD.findall(name.casefold())
            whole = "".join(words)
            initials = "".join(word[0] for word in words)
            next_character = whole[len(short) : len(short) + 1]
            is_start = whole.startswith(short) and not next_character.isdigit()  # x1 is not x12.
            if is_start or short in words or short == initials:
                columns.append(column)
        return columns[0] if len(columns) == 1 else None

    def _find_at_end(self, name: str) -> int | None:
        """The column with the longest name that ends this one, in the same case if possible."""
        endings = [rf"(^|[\W_])[d∂]?{_INPUT_AT_END.format(re.escape(own))}" for own in self.names]
        for flags in (re.NOFLAG, re.IGNORECASE):
            columns = [c for c, ending in enumerate(endings) if re.search(ending, name, flags)]
            if columns:
                return max(columns, key=lambda column: len(self.names[column]))
        return None

    def _find_input_in_full(self, name: str) -> int | None:
        """The input in such as ``dcd/dMachNumber`` or ``mach_grad``, whatever the output."""
        quotient = _QUOTIENT.fullmatch(name)
        if quotient:
            return self._find(quotient["input"])
        partial = self._read_input_alone(name)
        return partial.input if partial else None

    def _read_both_in_full(self, column: int) -> ParsedPartial | None:
        for output_text, input_text in _splits(self.names[column]):
            output = self._find(output_text)
            wrt = self._find(input_text)
            if output is not None and wrt is not None and len({column, output, wrt}) == 3:
                return ParsedPartial(output, wrt)
        return None

    def _read_abbreviated_quotient(self, name: str) -> ParsedPartial | None:
        """Such as ``dcd_dM`` or ``df/dmach``, in which at most one name is a column's in full."""
        match = _QUOTIENT.fullmatch(name)
        if not match:
            return None
        output = self._find(match["output"])
        if output is not None:
            wrt = self._find_abbreviated(match["input"])
            unknown = match["input"] if wrt is None else None
            return ParsedPartial(output, wrt, guess=True, unknown=unknown)
        wrt = self._find(match["input"])
        if match["output"] in _GENERIC_OUTPUTS:
            if wrt is None:
                wrt = self._find_abbreviated(match["input"])
            return None if wrt is None else ParsedPartial(None, wrt, guess=True)
        if wrt is None:
            return None
        output = self._find_abbreviated(match["output"])
        return _VAGUE if output in (None, wrt) else ParsedPartial(output, wrt, guess=True)

    def _read_input_alone(self, name: str) -> ParsedPartial | None:
        """Such as ``grad_mach`` or ``mach_slope``."""
        for pattern in (_PREFIXED_INPUT, _SUFFIXED_INPUT):
            match = pattern.fullmatch(name)
            wrt = self._find(match["input"]) if match else None
            if wrt is not None:
                has_weak_suffix = pattern is _SUFFIXED_INPUT and bool(_MAY_BE_AN_INPUT.search(name))
                return ParsedPartial(None, wrt, guess=has_weak_suffix or name.startswith("g_"))
        return None

    @staticmethod
    def _read_vague(name: str) -> ParsedPartial | None:
        if _MAY_BE_AN_INPUT.search(name) and not _ENDS_IN_A_DIGIT.search(name):
            return None
        return _VAGUE if _LIKE_A_PARTIAL.search(name) else None


def _cuts_at_d(letters: str) -> Iterator[tuple[str, str]]:
    """What stands before and after each ``d``, unless that is nothing."""
    for cut in _LETTER_D.finditer(letters, 1, len(letters) - 1):
        yield letters[: cut.start()], letters[cut.end() :]


def _splits(name: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a partial's name into an output's and an input's."""
    match = _QUOTIENT.fullmatch(name)
    if match:
        yield match["output"], match["input"]
    letters = _letters(name)
    lower_case = letters.lower()
    for before, between, after in _FORMS:
        if not (lower_case.startswith(before) and lower_case.endswith(after)):
            continue
        # Only its three separate words tell D(cd, mach) from a plain name.
        if before + between + after == "d" and len(_WORD.findall(name)) < 3:
            continue
        inner = letters[len(before) : len(letters) - len(after)]
        for cut in re.finditer(f"(?={between})", inner, re.IGNORECASE):
            yield inner[: cut.start()], inner[cut.start() + len(between) :]


def inputs_of_partials(names: list[str]) -> set[int]:
    """The columns in which another column is, beyond doubt, a partial."""
    grammar = PartialNames(names)
    inputs = set()
    for column in range(len(names)):
        partial = grammar.read(column)
        if partial and partial.input is not None and not partial.guess:
            inputs.add(partial.input)
    return inputs


def match_by_name(
    table: Table, parsed: dict[int, ParsedPartial], targets: list[int], inputs: list[int]
) -> tuple[Partials, list[int]]:
    """The partials among the ``parsed`` columns, and those columns that could not be placed."""
    parsed = _assign_numbered(table, parsed, inputs)
    # Names such as grad_mach leave no doubt if each input has one, and no name has an output.
    is_whole_gradient = (
        all(partial.output is None for partial in parsed.values())
        and len(parsed) == len(inputs)
        and {partial.input for partial in parsed.values()} == set(inputs)
    )
    partials: Partials = {}
    guesses = []
    unplaced = []
    # A name that says all comes before one that leaves something to be guessed.
    for column in sorted(parsed, key=lambda c: parsed[c].guess or parsed[c].output is None):
        partial = parsed[column]
        wrt = partial.input
        output = partial.output
        if output is None and len(targets) == 1:
            output = targets[0]
        is_of_other_input = partial.unknown or (wrt is not None and wrt not in inputs)
        if output is not None and (output not in targets or is_of_other_input):
            continue
        if output is None or wrt is None or (output, wrt) in partials:
            unplaced.append(column)
            continue
        partials[output, wrt] = column
        if partial.guess or (partial.output is None and not is_whole_gradient):
            guesses.append(f"{table.names[column]} as d{table.names[output]}/d{table.names[wrt]}")

    if guesses:
        advice = "If that is wrong, say which are which with --gradients."
        warn(f"{table.path}: took {', '.join(guesses)}. {advice}")
    if unplaced:
        names = ", ".join(table.names[column] for column in unplaced)
        looks = "looks like a partial" if len(unplaced) == 1 else "look like partials"
        warn(
            f"{table.path}: {names} {looks}, but it is not clear of what, and so went unused. "
            "Name partials with --gradients, or inputs with --inputs."
        )
    return partials, unplaced


def _assign_numbered(
    table: Table, parsed: dict[int, ParsedPartial], inputs: list[int]
) -> dict[int, ParsedPartial]:
    """Columns such as grad_0, grad_1 go with the inputs in turn, if there is one for each."""
    numbers = {}
    for column, partial in parsed.items():
        name = table.names[column].rstrip(")]")
        if partial == _VAGUE and name[-1:].isdecimal():
            numbers[column] = int(_DIGITS.findall(name)[-1])
    if len(numbers) != len(inputs):
        return parsed
    in_turn = sorted(numbers, key=lambda column: numbers[column])
    assigned = {
        column: ParsedPartial(None, wrt, guess=True) for column, wrt in zip(in_turn, inputs)
    }
    return parsed | assigned


class ListedPartials:
    """The user's list: a column for each target and input in turn, or pairs such as ``mach=g1``."""

    def __init__(self, table: Table, entries: Sequence[str]) -> None:
        self.table = table
        self.labels: list[str] = []  # What stands before each entry's "=", or "".
        self.columns: list[int | None] = []
        for entry in entries:
            label = ""
            name = entry
            if "=" in entry and table.find(entry) is None:
                label, name = entry.split("=", 1)
            self.labels.append(label)
            self.columns.append(None if name in ("-", "none") else table.require(name))

    def match(self, targets: list[int], inputs: list[int]) -> Partials:
        if all(column is None for column in self.columns):
            return {}
        pairs = [(target, wrt) for target in targets for wrt in inputs]
        if all(self.labels):
            pairs = [self._read_label(label, targets, inputs) for label in self.labels]
        elif any(self.labels) or len(self.columns) != len(pairs):
            names = [self.table.names[column] for column in inputs]
            each = ", ".join(names)
            if len(targets) > 1:
                each += " and each target"
            raise ValueError(
                f"--gradients needs {len(pairs)} columns, one for each of {each}, with - for "
                f"none; or pairs such as {names[0]}=COLUMN. It has {len(self.columns)}."
            )
        partials = {pair: column for pair, column in zip(pairs, self.columns) if column is not None}
        used = [*partials.values(), *inputs, *targets]
        if len(set(used)) < len(used) or len(set(pairs)) < len(pairs):
            raise ValueError(
                "--gradients names a column twice, or one that is an input or a target."
            )
        return partials

    def _read_label(self, label: str, targets: list[int], inputs: list[int]) -> tuple[int, int]:
        """The columns of its target and its input."""
        if len(targets) > 1:
            form = "TARGET/INPUT"
            target_name, _, input_name = label.partition("/")
            target = self.table.find(target_name)
        else:
            form = "INPUT"
            input_name = label
            target = targets[0]
        wrt = self.table.find(input_name)
        if target is None or wrt is None or target not in targets or wrt not in inputs:
            hint = suggestion(input_name or label, (self.table.names[column] for column in inputs))
            raise ValueError(f"In --gradients, {label!r} must be {form}. {hint}")
        return target, wrt
