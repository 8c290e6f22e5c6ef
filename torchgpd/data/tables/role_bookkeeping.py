"""Columns that only keep track of the runs: counters, clocks, and solvers' and studies' records."""

import itertools
import re

from torchgpd.data.tables.names import letters_and_digits
from torchgpd.data.tables.numbers import is_number_or_missing
from torchgpd.data.tables.table import Table

COUNTER = "row labels"
CLOCK = "a clock"
RECORD = "a record of the run"

_MIN_COUNTED_ROWS = 8  # A few consecutive whole numbers may well be an input's levels.
_FIRST_COUNTS = range(10)  # A count of the runs starts near zero.
_UNIX_SECONDS = (1e9, 4e9)  # The years 2001 to 2096.
_UNIX_MILLISECONDS_FROM = 1e12  # The year 2001.

_RUN_WORD = (
    "source|run|case|sample|row|eval|evaluation|sim|simulation|job|exp|experiment|trial|iter|"
    "iteration|design|point|test|obs|seq|serial|record|line|doe|dp|task|lauf"
)
_NUMBER_WORD = "id|idx|index|row|no|nr|num|number|counter|uid|pid|order"
_COUNTER = re.compile(
    rf"""
      unnamed\d* | level0                   # As pandas names an index
    | ({_RUN_WORD})? ({_NUMBER_WORD})?      # run, id, eval_id, or no name
    | ({_NUMBER_WORD}) ({_RUN_WORD})        # id_case
    """,
    re.VERBOSE,
)
_COUNTER_OR_INPUT = ("dp", "test", "point", "line", "exp", "design")
_CLOCK = re.compile(
    r"""
      .*(timestamp|unixtime|datetime)
    | elapsed | datetime(start|complete) | time(total|thisiter|sincerestore)s
    | (cpu|gpu|wall|wallclock|elapsed) (s|ms|sec|min|h)
    | (mean|std) (fit|score) time
    | (created|started|finished|updated) (at)?
    | (wall|wallclock|clock|cpu|gpu|elapsed|run|solver?|exec|execution|compute|computation)
      (time|seconds|minutes|hours) (s|sec|min|h)?
    """,
    re.VERBOSE,
)
_CLOCK_OR_INPUT = re.compile(r"t|ts|.*(time|date|epoch|clock).*")
_DURATION = re.compile(r"(total)?(time|duration)(s|ms|sec|seconds|min|h)?")
_RECORD = re.compile(
    r"""
      res (flow|turb|adjflow|adjturb|heat|rho\w*) \d*              # SU2: Res_Flow[0]
    | (rms|max|bgs) (rho\w{0,2}|a(rho\w?|nu|k|w))                  # SU2: rms[RhoU]
    | (log|log10|final|initial|max|rms|l2)? (residuals?|resid) (norm)?
    | \w{1,8} (initial|final) residual                            # OpenFOAM
    | (linear)? solver (iters|iterations|residual|status)
    | (generation|generator) (method|node|strategy) | armname     # Ax
    | (trial|run|job|solver|eval|exit) (status|state)
    | (exit|return|error|status) (code|flag) | (is|has)? converged
    | hostname | nodeip | (worker|process|slurmjob) id
    """,
    re.VERBOSE,
)
# In a study of the solver itself, or in another field, each of these is a true input.
_RECORD_OR_INPUT = re.compile(
    r"""
      (random|rng)? seed | (n|num|inner|outer|time)? (iters?|iterations) | nfev | nit
    | status | success | host | worker | sampler | generator
    """,
    re.VERBOSE,
)
_RESIDUAL_OR_INPUT = re.compile(
    r"""
      (res|rms|resid|residual) [\W_] .* | .* [\W_] (res|resid|residual)
    | (U[xyz]|p_rgh|nuTilda) _ (initial|final)                    # OpenFOAM's solverInfo
    """,
    re.VERBOSE | re.IGNORECASE,
)
_RUN_STATE = re.compile(
    r"""
      complete|completed|done|finished|ok|success|successful|succeeded|(not.?|un)?converged
    | fail|failed|failure|error|crashed|diverged|timeout|killed|aborted|abandoned|cancell?ed
    | running|pending|queued|waiting|candidate|staged|pruned|(early.)?stopped
    """,
    re.VERBOSE | re.IGNORECASE,
)


def _whole_numbers(table: Table, column: int) -> list[int]:
    """The column's values; empty unless all are whole numbers."""
    try:
        values = [float(row[column].lstrip("#")) for row in table.rows]
    except ValueError:
        return []
    if not all(value.is_integer() for value in values):
        return []
    return list(map(int, values))


def counts_the_rows(table: Table, column: int) -> bool:
    """Whether it holds consecutive whole numbers, in any order, whatever its name."""
    counts = sorted(_whole_numbers(table, column))
    if len(counts) < _MIN_COUNTED_ROWS or table.units[column]:
        return False
    first = counts[0]
    return first in _FIRST_COUNTS and counts == list(range(first, first + len(counts)))


def _is_counter(key: str, unit: str, values: list[int]) -> bool:
    if not values or not _COUNTER.fullmatch(key) or unit not in ("", "-"):
        return False
    # Not every step need be one, as tables that were joined count from the start again.
    steps_of_one = sum(after == before + 1 for before, after in itertools.pairwise(values))
    if not key or steps_of_one > len(values) / 2:
        return True
    return key not in _COUNTER_OR_INPUT and len(set(values)) == len(values)


def _is_unix_time(value: int) -> bool:
    seconds = value / 1000 if value > _UNIX_MILLISECONDS_FROM else value
    earliest, latest = _UNIX_SECONDS
    return earliest < abs(seconds) < latest


def bookkeeping_role(table: Table, column: int) -> str | None:
    """What the column is, if it only keeps track of the runs."""
    key = letters_and_digits(table.names[column])
    values = _whole_numbers(table, column)
    if _is_counter(key, table.units[column], values):
        return COUNTER
    if _CLOCK.fullmatch(key):
        return CLOCK
    if _CLOCK_OR_INPUT.fullmatch(key) and values and all(map(_is_unix_time, values)):
        return CLOCK
    with_unit = key + letters_and_digits(table.units[column])  # The Rho of rms[Rho] reads as one.
    if _RECORD.fullmatch(key) or _RECORD.fullmatch(with_unit) or _holds_run_states(table, column):
        return RECORD
    return None


def _holds_run_states(table: Table, column: int) -> bool:
    cells = (row[column] for row in table.rows if row[column])
    first = next(cells, "")
    return all(map(_RUN_STATE.fullmatch, itertools.chain([first], cells)))


def is_duration(table: Table, column: int) -> bool:
    """Whether its name suits a run's wall time as well as an input."""
    return bool(_DURATION.fullmatch(letters_and_digits(table.names[column])))


def may_be_bookkeeping(table: Table, column: int, follows_target: bool, roles: set[str]) -> bool:
    """Whether an input may be none. The ``roles`` of the unused columns show what wrote them."""
    name = table.names[column]
    if _RECORD_OR_INPUT.fullmatch(letters_and_digits(name)):
        return True
    if _RESIDUAL_OR_INPUT.fullmatch(name):
        return follows_target or RECORD in roles
    if is_duration(table, column):
        return RECORD in roles or (follows_target and COUNTER in roles)
    return False


def label_columns(table: Table) -> list[int]:
    """The columns that name the rows or remark on them: text, and bookkeeping."""

    def is_label(column: int) -> bool:
        is_text = not all(is_number_or_missing(row[column]) for row in table.rows)
        is_counter = _COUNTER.fullmatch(letters_and_digits(table.names[column])) and _whole_numbers(
            table, column
        )
        return bool(is_text or is_counter or bookkeeping_role(table, column))

    return list(filter(is_label, range(len(table.names))))
