"""The settings of a fit, from a TOML file and from flags."""

import itertools
import re
import tomllib
import typing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchgpd.tables import check_keys, choice, read_text

MAX_MEGABYTES, MAX_NESTING, MAX_DRAWS = 1, 100, 100_000
_STRINGS_AND_COMMENTS = re.compile(r"\"[^\"\n]*\"|'[^'\n]*'|#.*")
_PATHS = ("data", "test", "out")
_KINDS = {str: "text", float: "a number", int: "a whole number", list: "a list", dict: "a table"}
_KINDS[bool] = "true or false"


@dataclass
class Settings:
    data: str = ""
    target: str | list = ""
    auto: bool = False
    inputs: list | None = None
    ignore: list = field(default_factory=list)
    gradients: list | None = None
    missing: list = field(default_factory=list)
    sheet: str | None = None
    errors: str | None = None
    test: str | None = None
    holdout: float = 0.0
    folds: int | None = None
    out: str = ""
    kernel: dict | str | None = None
    slopes: list = field(default_factory=list)
    trend: str = "constant"
    method: str = "reml"
    prior: str = "weak"
    noise: str = "estimate"
    variance: float | None = None
    nugget: float | None = None
    solver: str = "exact"
    draws: int = 0
    seed: int = 0
    device: str = "cpu"
    encoding: str | None = None
    decimal: str | None = None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_MEGABYTES)
    if _nesting(text) > MAX_NESTING:
        raise ValueError(
            f"{path} is nested deeper than the limit of {MAX_NESTING} keys or brackets."
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _nesting(text: str) -> int:
    """The parser's memory grows with the square of a dotted key's length, so this comes first."""
    bare = _STRINGS_AND_COMMENTS.sub("", text)
    brackets = itertools.accumulate(
        1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare)
    )
    return max([*brackets, *(part.count(".") for part in re.split(r"[=,\n]", bare))])


def _from_config(path: Path) -> dict[str, Any]:
    found, hints = read_toml(path), typing.get_type_hints(Settings)
    check_keys(found, hints, str(path))
    for name, value in found.items():
        kinds = typing.get_args(hints[name]) or (hints[name],)
        if type(value) not in kinds and not (type(value) is int and float in kinds):
            raise ValueError(f"{name} in {path} must be {_KINDS[kinds[0]]}, not {value!r}.")
    if "data" not in found:
        raise ValueError(f"{path} needs the key data, which names the table of runs.")
    # Its paths start from its own folder, so that it works from anywhere.
    for name in found.keys() & _PATHS:
        found[name] = str(path.parent / Path(found[name].strip()).expanduser())
    return found


def check_draws(draws: int) -> None:
    if not 0 <= draws <= MAX_DRAWS:
        raise ValueError(
            f"draws must not be negative, nor over the limit of {MAX_DRAWS:,}, but is {draws}."
        )


def settings(flags: dict[str, Any]) -> Settings:
    source = Path(flags.pop("source"))
    given = _from_config(source) if source.suffix.lower() == ".toml" else {"data": str(source)}
    given |= {name: value for name, value in flags.items() if value is not None}
    found = Settings(**{"out": str(Path("runs", source.stem))} | given)
    if not found.target:
        raise ValueError("Name the column to model, with --target or a config's key target.")
    if not isinstance(found.target, str) and not found.auto:
        raise ValueError("target must be text; a list of several needs auto = true.")
    if not all(
        isinstance(name, str)
        for name in (*(found.inputs or ()), *found.ignore, *(found.gradients or ()), *found.target)
    ):
        raise ValueError(
            "inputs, ignore, gradients and a list of targets must be lists of column names."
        )
    if not 0 <= found.holdout < 1 or (found.holdout and found.test):
        raise ValueError("holdout must be a share from 0 to below 1, and cannot go with test.")
    if found.folds is not None and (found.folds < 0 or found.folds == 1):
        raise ValueError(f"folds must be 0, for none, or at least 2, but is {found.folds}.")
    check_draws(found.draws)
    found.trend = choice(found.trend, ("zero", "constant", "linear", "quadratic"), "trend")
    found.method = choice(found.method, ("reml", "ml"), "method")
    found.prior = choice(found.prior, ("weak", "none"), "prior")
    found.noise = choice(found.noise, ("estimate", "none"), "noise")
    found.solver = choice(found.solver, ("exact", "iterative"), "solver")
    return found
