"""The command line's flags."""

import argparse
from typing import Any, NoReturn

from torchgpd import __version__
from torchgpd.tables import printable

_LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}  # The flag may be repeated.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchgpd: error: {printable(message)} (see {self.prog} --help)\n")


def parser(auto: bool = False) -> argparse.ArgumentParser:
    """Only with ``auto`` does --target take a list, which would swallow a source after it."""
    top = _Parser(prog="torchgpd", description="Kriging of values and gradients, with error bars.")
    top.add_argument("--version", action="version", version=f"torchgpd {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    fit = commands.add_parser(
        "fit",
        help="fit a model to a table of runs",
        description="Fit a model. Columns such as dcd_dmach or dcd/dmach are the partials, and "
        "cd_err holds error bars. Flags override a config's keys.",
        allow_abbrev=False,
    )
    add = fit.add_argument
    add("source", help="a table of runs, or a .toml config")
    targets = "the column to model; with --auto, one or more, or a pattern such as 'p_*'"
    add("--target", nargs="+" if auto else None, metavar="COLUMN", help=targets)
    add("--auto", action="store_true", default=None, help="let a Surrogate choose the model")
    together = "with --auto: fit the targets together, as a curve or a field"
    add("--field", action="store_true", default=None, help=together)
    add("--errors", metavar="COLUMN", help="the target's error bars, as standard deviations")
    add("--fidelity", metavar="COLUMN", help="each run's level; it predicts the highest")
    add("--fidelity-order", nargs="+", metavar="LEVEL", help="the levels, cheapest first")
    add("--test", metavar="FILE", help="a table of held-out runs")
    add("--holdout", type=float, metavar="SHARE", help="hold out this share of the runs at random")
    add("--folds", type=int, metavar="K", help="cross-validate; default: 5 if quick; 0 for none")
    add("--out", metavar="DIR", help="default: runs/ and the source's name")
    add("--kernel", metavar="NAME", help="such as matern (default), rbf, rq or gibbs")
    add("--trend", help="zero, constant (default), linear or quadratic")
    add("--method", help="reml (default) or ml")
    add("--prior", help="weak (default) or none")
    add("--noise", help="estimate (default) or none")
    add("--variance", type=float, help="the process variance, if known")
    add("--nugget", type=float, help="relative to the diagonal; default: the least that is safe")
    add("--solver", help="exact (default); iterative for many runs; sparse for many noisy ones")

    predict = commands.add_parser(
        "predict",
        help="predict at new points, as CSV on standard output",
        description="Predict values and gradients with error bars. Columns are matched by name.",
        allow_abbrev=False,
    )
    add = predict.add_argument
    add("model", help="the directory that fit wrote, or a model file")
    add("points", help="a table of points, of any length; - reads standard input")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--noise", action="store_true", help="include the noise of a new measurement")
    add("--no-gradient", action="store_true", help="predict values alone")

    propagate = commands.add_parser(
        "propagate",
        help="find the outputs' distributions, given those of the inputs",
        description="Give each output's mean, spread, quantiles, probability of passing a limit "
        "and Sobol indices, each with its uncertainty. The inputs are independent.",
        allow_abbrev=False,
    )
    add = propagate.add_argument
    add("model", help="the directory that fit wrote, or a model file")
    entries = (
        'for each input, a SciPy distribution or a value: "mach=norm(0.5,0.02)" alpha=2; for a '
        "category, flap=up or flap=up:0.7,down:0.3. As in SciPy, uniform takes a start and a width"
    )
    add("--input", "--inputs", **_LIST, required=True, metavar="NAME=ENTRY", help=entries)
    add("--target", **_LIST, metavar="COLUMN", help="the outputs; default: all")
    limit: dict[str, Any] = {"action": "append", "metavar": "[OUTPUT=]LIMIT"}
    add("--above", **limit, help="give the probability of a greater value")
    add("--below", **limit, help="of a lesser one; with --above, of one between the two")
    add("--quantiles", **_LIST, type=float, metavar="P", help="default: 0.05 0.5 0.95")
    add("--out", default="runs/propagation", metavar="DIR", help="default: runs/propagation")

    suggest = commands.add_parser(
        "suggest",
        help="propose the next runs, as CSV on standard output",
        description="Propose runs, with their predicted outputs. A run with no value has failed.",
        allow_abbrev=False,
    )
    add = suggest.add_argument
    aim = suggest.add_mutually_exclusive_group(required=True).add_argument
    add("runs", help="a table of finished runs")
    aim("--minimize", "--minimise", metavar="COLUMN", help="the output to lower")
    aim("--maximize", "--maximise", metavar="COLUMN", help="the output to raise")
    aim("--explore", metavar="COLUMN", help="lower this output's error bars over the whole box")
    add("--subject-to", **_LIST, metavar="LIMIT", help='such as "cl >= 0.5" or "0 <= cm <= 0.1"')
    add("--bounds", **_LIST, metavar="NAME=LOWER:UPPER", help="default: the range of the runs")
    add("--count", type=int, default=1, help="how many runs to propose (default: 1)")
    add("--pending", metavar="FILE", help="a table of the runs that have not finished")
    add("--strategy", choices=["auto", "local", "global"], help="default: auto")
    add("--independent", action="store_true", help="keep no sum, or other relation, of the inputs")

    design = commands.add_parser(
        "design",
        help="propose the first runs, as CSV on standard output",
        description="Write a Latin hypercube that fills the box evenly.",
        allow_abbrev=False,
    )
    add = design.add_argument
    add("--bounds", **_LIST, required=True, metavar="NAME=LOWER:UPPER", help="or NAME=VALUE")
    add("--count", type=int, default=20, help="how many runs (default: 20)")
    add("--log", **_LIST, metavar="NAME", help="inputs to space by factors")
    add("--seed", type=int, help="for another design (default: 0)")

    for command in (fit, suggest):
        add = command.add_argument
        add("--inputs", nargs="+", metavar="COLUMN", help="default: the other number columns")
        add("--ignore", nargs="+", metavar="COLUMN", help="columns to leave out")
        partials = "the partials: one for each input in turn, or as INPUT=COLUMN; or none"
        add("--gradients", nargs="+", metavar="COLUMN", help=partials)
    for command in (fit, predict):
        add = command.add_argument
        add("--draws", type=int, metavar="N", help="average over N draws of the hyperparameters")
    for command in (fit, predict, propagate):
        add = command.add_argument
        add("--device", help="cpu (default), or any PyTorch device, such as cuda or cuda:1")
    for command in (fit, predict, propagate, suggest):
        add = command.add_argument
        add("--seed", type=int, help="for all that is drawn at random (default: 0)")
    for command in (fit, predict, suggest):
        add = command.add_argument
        codes = "codes of failed runs, such as -999 or failed"
        add("--missing", **_LIST, metavar="CODE", help=codes)
        add("--sheet", help="of a workbook; default: the first with a table")
        add("--encoding", help="of the tables; default: detected")
        add("--decimal", metavar="MARK", help=". or , in the tables; default: detected")
    return top
