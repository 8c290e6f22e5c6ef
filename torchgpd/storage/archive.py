"""What a saved model holds, and how its problem is put together again."""

import copy
from dataclasses import asdict
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.fitting import SolvedProblem
from torchgpd.gp import Basis, Contents, Exact, Iterative, Problem, Values
from torchgpd.kernels import tree
from torchgpd.runtime import full_precision
from torchgpd.storage import structure
from torchgpd.storage.file import PathLike, read_file


def contents(solved: SolvedProblem, **entries: Any) -> Contents:
    """What the file of one process holds. ``entries`` go into its description as they are."""
    if type(solved.solver) not in (Exact, Iterative):
        raise ValueError(f"No file format holds the solver {type(solved.solver).__name__}.")
    problem, kernel = solved.problem, solved.problem.kernel
    tensors = {name: part for name, part in problem.data.arguments().items() if part is not None}
    tensors |= problem.state_dict() | {"probe": _probe(problem)}
    if (solution := getattr(solved.cache.peek("posterior"), "solution", None)) is not None:
        tensors["solution"] = solution
    options = problem.options.as_arguments()
    if callable(trend := options["trend"]):
        options["trend"] = {"own": getattr(trend, "__name__", type(trend).__name__)}
    first: dict[int, str] = {}
    parameters = list(kernel.named_parameters(remove_duplicate=False))
    described = structure.describe(kernel)
    description = {
        "format": structure.least_format(described),
        "options": options,
        "kernel": described,
        "frozen": [name for name, raw in parameters if not raw.requires_grad],
        "tied": {n: first[id(raw)] for n, raw in parameters if first.setdefault(id(raw), n) != n},
        "iterative": asdict(cast(Any, solved.solver)) or None,
        "state": {"warm": solved.warm, "at_mode": bool(solved.cache.peek("at mode"))},
    }
    return Contents(description | entries, tensors)


class Archive:
    """An opened model file."""

    def __init__(self, path: PathLike) -> None:
        self.description, self.tensors = read_file(path)

    def arguments(self, trend: Basis | None, device: torch.device | str) -> dict[str, Any]:
        """The arguments of ``Kriging``, all but the kernel."""
        options, x = dict(self.description["options"]), self.tensors["X"]
        if isinstance(options["trend"], dict):
            if trend is None:
                raise structure.MissingObjectError("trend", options["trend"]["own"])
            options["trend"] = trend
        if settings := self.description["iterative"]:
            options["solver"] = Iterative(**settings)
        data = {name: self.tensors.get(name) for name in ("y", "dy", "y_var", "dy_var")}
        return {"X": x.to(device), "dtype": x.dtype} | data | options

    def kernel(self, own: Kernel | None, **parts: Any) -> Kernel:
        """The saved kernel. ``own`` and ``parts``, each one or a list, are code of the user's."""
        kernel, parts = copy.deepcopy((own, parts))
        given = {name: iter([p] if callable(p) else p or []) for name, p in parts.items()}
        if kernel is None:
            with torch.device("cpu"):
                kernel = structure.build(self.description["kernel"], given)
        kernel.to(self.tensors["X"].dtype)
        differs = "The kernel, warping or map differs from the saved one"
        try:
            missing, unexpected = kernel.load_state_dict(self._section("kernel."), strict=False)
        except RuntimeError as error:
            raise ValueError(f"{differs}. {error}") from error
        # Priors are rebuilt from the structure; their buffers' names are GPyTorch's own affair.
        if odd := [key for key in (*missing, *unexpected) if "_prior." not in key]:
            raise ValueError(f"{differs} in {', '.join(odd)}.")
        for name, original in self.description["tied"].items():
            owner, _, key = name.rpartition(".")
            setattr(kernel.get_submodule(owner), key, kernel.get_parameter(original))
        for name, raw in kernel.named_parameters():
            raw.requires_grad_(name not in self.description["frozen"])
        return kernel

    def restore(self, solved: SolvedProblem) -> None:
        """Give a rebuilt problem its variances and its solution, and check its kernel and trend."""
        solved.problem.levels.load_state_dict(self._section("levels."), strict=False)
        _check_probe(solved.problem, self.tensors["probe"])
        solved.alone = True  # A rank may open a file without the others.
        solved.warm = self.description["state"]["warm"]
        solved.cache.get("at mode", lambda: self.description["state"]["at_mode"])
        if "solution" in self.tensors:
            solved.posterior(start=self.tensors["solution"].to(solved.problem.data.x))

    def _section(self, prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)}


@torch.no_grad()
@full_precision
def _probe(problem: Problem) -> Tensor:
    """The kernel and the trend at a few points, by which a stand-in for either is recognised."""
    x = problem.data.x
    sites = Values(x[:: -(-len(x) // 12)])
    kernel = sites.covariance(tree.bind(problem.kernel, x), sites)
    return torch.cat([kernel, problem.trend.rows(sites)], 1)


def _check_probe(problem: Problem, saved: Tensor) -> None:
    found, count = _probe(problem).cpu(), len(saved)
    tolerance = torch.finfo(saved.dtype).eps ** 0.45
    for what, columns in (("kernel, warping or map", slice(count)), ("trend", slice(count, None))):
        a, b = found[:, columns], saved[:, columns]
        if a.shape != b.shape or ((a - b).abs() > tolerance * b.abs().amax(0)).any():
            fault = "gives other values than the one the model was saved with"
            raise ValueError(f"The {what} {fault}.")
