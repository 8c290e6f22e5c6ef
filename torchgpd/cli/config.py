"""The commands' settings, checked. Those of a fit come from a TOML file and from flags."""

import dataclasses
import itertools
import os
import re
import tomllib
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchgpd.tables import check_keys, choice, read_text

if TYPE_CHECKING:
    import torch

MAX_MEGABYTES = 1  # Far more than any config; a larger file is something else.
MAX_NESTING = 100  # The TOML parser's memory grows with the square of a dotted key's length.
MAX_DRAWS = 100_000  # Each draw costs a Cholesky factor.

_STRINGS_AND_COMMENTS = re.compile(r"\"[^\"\n]*\"|'[^'\n]*'|#.*")
_PATH_KEYS = ("data", "test", "out")
_KRIGING_KEYS = (
    "kernel",
    "slopes",
    "trend",
    "method",
    "prior",
    "noise",
    "variance",
    "nugget",
    "solver",
    "draws",
)
_TYPES_IN_WORDS = {
    str: "text",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


@dataclass
class Settings:
    """A config's keys, which are the flags of ``fit``."""

    data: str = ""
    target: str | list = ""
    auto: bool = False
    inputs: list | None = None
    ignore: list = dataclasses.field(default_factory=list)
    gradients: list | None = None
    missing: list = dataclasses.field(default_factory=list)
    sheet: str | None = None
    errors: str | None = None
    fidelity: str | None = None
    fidelity_order: list | None = None
    test: str | None = None
    holdout: float = 0.0
    folds: int | None = None
    out: str = ""
    kernel: dict | str | None = None
    slopes: list = dataclasses.field(default_factory=list)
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
    field: bool = False

    @property
    def targets(self) -> list[str]:
        return [self.target] if isinstance(self.target, str) else self.target


def fit_settings(source: Path, flags: dict[str, Any]) -> Settings:
    """``source`` is a table or a config. Flags that were given override a config's keys."""
    given: dict[str, Any] = {"out": str(Path("runs", source.stem))}
    if source.suffix.lower() == ".toml":
        given |= _read_config(source)
    else:
        given["data"] = str(source)
    given |= {name: value for name, value in flags.items() if value is not None}
    settings = Settings(**given)
    settings.auto = settings.auto or settings.fidelity is not None  # Only a Surrogate has them.
    _check(settings)
    settings.trend = choice(settings.trend, ("zero", "constant", "linear", "quadratic"), "trend")
    settings.method = choice(settings.method, ("reml", "ml"), "method")
    settings.prior = choice(settings.prior, ("weak", "none"), "prior")
    settings.noise = choice(settings.noise, ("estimate", "none"), "noise")
    settings.solver = choice(settings.solver, ("exact", "iterative", "sparse"), "solver")
    if settings.auto:
        _check_for_auto(settings)
    _check_draws_suit_solver(settings)
    return settings


def _check(settings: Settings) -> None:
    if not settings.target:
        raise ValueError("Name the column to model, with --target or a config's key target.")
    if not isinstance(settings.target, str) and not settings.auto:
        raise ValueError("target must be text; a list of several needs auto = true.")
    if settings.field and not settings.auto:
        raise ValueError("--field goes with --auto, as a field is a Surrogate.")
    for names in (settings.inputs, settings.ignore, settings.gradients, settings.targets):
        if not all(isinstance(name, str) for name in names or ()):
            raise ValueError(
                "inputs, ignore, gradients and a list of targets must be lists of column names."
            )
    if not 0 <= settings.holdout < 1 or (settings.holdout and settings.test):
        raise ValueError("holdout must be a share from 0 to below 1, and cannot go with test.")
    if settings.folds is not None and (settings.folds < 0 or settings.folds == 1):
        raise ValueError(f"folds must be 0, for none, or at least 2, but is {settings.folds}.")
    if settings.fidelity_order is not None and settings.fidelity is None:
        raise ValueError("--fidelity-order needs the column, in --fidelity.")
    check_draws(settings.draws)


def _check_for_auto(settings: Settings) -> None:
    defaults = Settings()
    unused = [key for key in _KRIGING_KEYS if getattr(settings, key) != getattr(defaults, key)]
    if unused:
        raise ValueError(f"--auto chooses for itself, and takes no {' or '.join(unused)}.")
    if settings.folds == 0:
        raise ValueError(
            "--auto weighs its members by cross-validation, so it needs 2 folds or more."
        )


def _check_draws_suit_solver(settings: Settings) -> None:
    if not settings.draws or settings.solver == "exact":
        return
    is_scored = bool(settings.test or settings.holdout)
    if settings.solver == "iterative" and not is_scored:  # Released commands may leave them unused.
        return
    raise ValueError(
        f"Averaging over draws needs the exact solver, not the {settings.solver} one. "
        "Use --draws 0, or --solver exact."
    )


def check_draws(draws: int) -> None:
    if not 0 <= draws <= MAX_DRAWS:
        raise ValueError(
            f"draws must not be negative, nor over the limit of {MAX_DRAWS:,}, but is {draws}."
        )


def usable_device(name: str) -> "torch.device":
    """Any device on which this PyTorch can compute in float64."""
    import torch

    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"The device {name!r} is not one that PyTorch knows: {error}") from None
    if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))  # Each rank has its own.
    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0]
        fault = "is not available to this build of PyTorch"
        raise ValueError(f"The device {str(device)!r} {fault}: {cause}") from None
    return device


def _read_config(path: Path) -> dict[str, Any]:
    config = read_toml(path)
    hints = typing.get_type_hints(Settings)
    check_keys(config, hints, str(path))
    for key, value in config.items():
        types = typing.get_args(hints[key]) or (hints[key],)
        is_int_for_float = type(value) is int and float in types
        if type(value) not in types and not is_int_for_float:
            raise ValueError(f"{key} in {path} must be {_TYPES_IN_WORDS[types[0]]}, not {value!r}.")
    if "data" not in config:
        raise ValueError(f"{path} needs the key data, which names the table of runs.")
    # Its paths start from its own folder, so that it works from anywhere.
    for key in config.keys() & _PATH_KEYS:
        config[key] = str(path.parent / Path(config[key].strip()).expanduser())
    return config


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
    """The depth of the deepest bracket or dotted key, found without parsing."""
    code = _STRINGS_AND_COMMENTS.sub("", text)
    steps = [1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", code)]
    bracket_depth = max(itertools.accumulate(steps), default=0)
    key_depth = max(part.count(".") for part in re.split(r"[=,\n]", code))
    return max(bracket_depth, key_depth)
