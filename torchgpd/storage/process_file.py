"""One Gaussian process in a file: what is saved, and how it is put together again."""

import copy
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.data.dataset import Dataset
from torchgpd.data.other_derivatives import OtherDerivatives
from torchgpd.data.schema import Schema
from torchgpd.fitting import SolvedProblem
from torchgpd.gp import Basis, Contents, Exact, Iterative, Problem, Sparse, Values
from torchgpd.kernels import tree
from torchgpd.runtime import full_precision
from torchgpd.storage import kernel_json
from torchgpd.storage.file import PathLike, read_file, tensors_under

_SPARSE_FORMAT = 5
_OBSERVATIONS_FORMAT = 6  # Of gradients alone, slopes along directions, and Hessians.
_PROBE_POINTS = 12  # At most. It is part of the format, as the probe is in the file.
_PROBE_TOLERANCE_POWER = 0.45  # Of the dtype's epsilon: another device may round differently.


def metadata_of(schema: Schema) -> dict[str, Any]:
    """The entries that describe the columns, where they say more than the defaults."""
    entries = {
        "inputs": schema.columns if schema.names else None,
        "target": schema.targets[0] if schema.target_names else None,
        "time_units": schema.time_units if any(schema.time_units) else None,
        "units": schema.units,
    }
    return {key: value for key, value in entries.items() if value}


def schema_of(metadata: dict[str, Any], d: int) -> Schema:
    """The ``d`` inputs and the output that the metadata describe."""
    blank: list[Any] = [None] * d
    return Schema(
        names=metadata.get("inputs"),
        levels=blank,
        time_units=metadata.get("time_units") or blank,
        target_names=[metadata["target"]] if metadata.get("target") else None,
        units=metadata.get("units") or {},
    )


def process_contents(solved: SolvedProblem, **entries: Any) -> Contents:
    """What the file of one process holds. ``entries`` go into its description as they are."""
    solver = solved.solver
    if type(solver) not in (Exact, Iterative, Sparse):
        raise ValueError(f"No file format holds the solver {type(solver).__name__}.")
    problem = solved.problem
    given = problem.data.table_arguments()
    tensors = {name: part for name, part in given.items() if part is not None}
    tensors |= problem.data.others.tensors
    tensors |= problem.state_dict() | {"probe": _probe(problem)}
    solution = getattr(solved.cache.peek("posterior"), "solution", None)
    if solution is not None:
        tensors["solution"] = solution
    options = problem.options.as_arguments()
    trend = options["trend"]
    if callable(trend):
        options["trend"] = {"own": getattr(trend, "__name__", type(trend).__name__)}
    parameters = dict(problem.kernel.named_parameters(remove_duplicate=False))
    structure = kernel_json.describe(problem.kernel)
    description = {
        "format": kernel_json.oldest_format(structure),
        "options": options,
        "kernel": structure,
        "frozen": [name for name, raw in parameters.items() if not raw.requires_grad],
        "tied": _tied(parameters),
        "iterative": asdict(solver) if isinstance(solver, Iterative) else None,
        "state": {"warm": solved.is_fitted, "at_mode": bool(solved.cache.peek("at mode"))},
    }
    if isinstance(solver, Sparse):
        description |= {"format": _SPARSE_FORMAT, "sparse": _sparse_settings(solver)}
    if problem.anchor is not None or problem.data.other_blocks:
        description["format"] = _OBSERVATIONS_FORMAT
    return Contents(description | entries, tensors)


def _sparse_settings(solver: Sparse) -> dict[str, Any]:
    inducing = "given" if solver.has_given_points else solver.inducing and solver.first_count
    return {"inducing": inducing, "fit_rows": int(solver.fit_rows)}


def _tied(parameters: dict[str, Any]) -> dict[str, str]:
    """For each later name of a shared parameter, its first."""
    first_names: dict[int, str] = {}
    tied = {}
    for name, raw in parameters.items():
        first = first_names.setdefault(id(raw), name)
        if first != name:
            tied[name] = first
    return tied


class ProcessFile:
    """The opened file of one Gaussian process."""

    def __init__(self, path: PathLike) -> None:
        self.description, self.tensors = read_file(path)

    def arguments(self, trend: Basis | None, device: torch.device | str) -> dict[str, Any]:
        """The arguments of ``Kriging``, all but the kernel."""
        options = dict(self.description["options"])
        x = self.tensors["X"]
        if isinstance(options["trend"], dict):
            if trend is None:
                raise kernel_json.MissingObjectError("trend", options["trend"]["own"])
            options["trend"] = trend
        if settings := self.description["iterative"]:
            options["solver"] = Iterative(**settings)
        if settings := self.description.get("sparse"):
            if settings["inducing"] == "given":
                settings = settings | {"inducing": self.tensors["inducing_points"]}
            options["solver"] = Sparse(**settings)
        data: dict[str, Any] = {
            name: self.tensors.get(name) for name in ("y", "dy", "y_var", "dy_var")
        }
        x = x.to(device)
        others = OtherDerivatives(*map(self.tensors.get, OtherDerivatives._fields))
        stored = Dataset.from_arrays(x, **data, like=x, merge_rounded=False, others=others)
        return {"X": stored, "y": None, "dtype": x.dtype} | options

    def kernel(self, own: Kernel | None, **parts: Any) -> Kernel:
        """The saved kernel. ``own`` and ``parts``, each one or a list, are code of the user's."""
        kernel, parts = copy.deepcopy((own, parts))  # Together, so that what they share stays so.
        given = {name: _one_by_one(part) for name, part in parts.items()}
        if kernel is None:
            with torch.device("cpu"):
                kernel = kernel_json.build(self.description["kernel"], given)
        kernel.to(self.tensors["X"].dtype)
        differs = "The kernel, warping or map differs from the saved one"
        state = tensors_under("kernel", self.tensors)
        try:
            missing, unexpected = kernel.load_state_dict(state, strict=False)
        except RuntimeError as error:
            raise ValueError(f"{differs}. {error}") from error
        # Priors are rebuilt from the structure; their buffers' names are GPyTorch's own affair.
        unmatched = [key for key in (*missing, *unexpected) if "_prior." not in key]
        if unmatched:
            raise ValueError(f"{differs} in {', '.join(unmatched)}.")
        for name, original in self.description["tied"].items():
            owner, _, key = name.rpartition(".")
            setattr(kernel.get_submodule(owner), key, kernel.get_parameter(original))
        for name, raw in kernel.named_parameters():
            raw.requires_grad_(name not in self.description["frozen"])
        return kernel

    def restore(self, solved: SolvedProblem) -> None:
        """Give a rebuilt problem its variances and its solution, and check its kernel and trend."""
        solved.problem.levels.load_state_dict(tensors_under("levels", self.tensors), strict=False)
        if "inducing_points" in self.tensors:
            points = self.tensors["inducing_points"]
            solved.problem.inducing_points = points.to(solved.problem.data.x)
        _check_probe(solved.problem, self.tensors["probe"])
        solved.alone = True  # A rank may open a file without the others.
        solved.is_fitted = self.description["state"]["warm"]
        solved.cache.get("at mode", lambda: self.description["state"]["at_mode"])
        if "solution" in self.tensors:
            solved.posterior(start=self.tensors["solution"].to(solved.problem.data.x))


def _one_by_one(given: Any) -> Iterator[Any]:
    """From one callable, a list of them, or None."""
    return iter([given] if callable(given) else given or [])


@torch.no_grad()
@full_precision
def _probe(problem: Problem) -> Tensor:
    """The kernel and the trend at a few points, by which a stand-in for either is recognised."""
    x = problem.data.x
    sites = Values(x[:: math.ceil(len(x) / _PROBE_POINTS)])
    kernel = sites.covariance(tree.bind(problem.kernel, x), sites)
    return torch.cat([kernel, problem.trend.rows(sites)], 1)


def _check_probe(problem: Problem, saved: Tensor) -> None:
    probe = _probe(problem).cpu()
    points = len(saved)
    tolerance = torch.finfo(saved.dtype).eps ** _PROBE_TOLERANCE_POWER
    parts = {"kernel, warping or map": slice(points), "trend": slice(points, None)}
    for part, columns in parts.items():
        actual = probe[:, columns]
        expected = saved[:, columns]
        allowed = tolerance * expected.abs().amax(0)
        if actual.shape != expected.shape or ((actual - expected).abs() > allowed).any():
            fault = "gives other values than the one the model was saved with"
            raise ValueError(f"The {part} {fault}.")
