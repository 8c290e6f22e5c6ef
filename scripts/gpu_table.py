"""The Triton kernels beside the PyTorch path and GPyTorch, as a Markdown table to send us.

A rival is timed only once its results agree with the PyTorch path's. On a CPU the kernels run in
Triton's interpreter, which tries this script and says nothing of their speed.
"""

import argparse
import os
import platform
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import gpytorch
import torch
from support import report
from support.timing import check_equal, duration, medians
from torch import Tensor

import torchgpd
from torchgpd import kernels
from torchgpd.kernels.backends import compiled, fused

Job = Callable[[], list[Tensor]]
QUICK_SIZE = 5, 2
REPEATS = 11


def backward(kernel: gpytorch.kernels.Kernel, x: Tensor, points: bool = False) -> Job:
    weights = torch.randn(kernel(x).shape, dtype=x.dtype, device=x.device)
    leaves = [kernel.raw_lengthscale, *([x.requires_grad_()] if points else [])]

    def job() -> list[Tensor]:
        matrix = kernel(x).to_dense()
        return [matrix.detach(), *torch.autograd.grad(matrix, leaves, weights)]

    return job


def product(kernel: gpytorch.kernels.Kernel, x: Tensor) -> Job:
    vector = torch.randn(kernel(x).shape[-1], 1, dtype=x.dtype, device=x.device)
    return torch.no_grad()(lambda: [kernel(x) @ vector])


class Case(NamedTuple):
    work: str
    prepare: Callable[[gpytorch.kernels.Kernel, Tensor], Job]
    kernel: str  # Its name in both libraries.
    sizes: tuple[tuple[int, int], ...]  # Points and inputs.


CASES = (
    Case("Forward and backward", backward, "MaternKernel", ((200, 10), (5000, 10))),
    Case("Also to the points", partial(backward, points=True), "RBFKernel", ((2000, 10),)),
    Case("Forward and backward", backward, "Matern52KernelGrad", ((200, 10), (1000, 10))),
    Case("Forward and backward", backward, "RBFKernelGrad", ((600, 3), (100, 30))),
    Case("Times a vector", product, "Matern52KernelGrad", ((200, 30), (5000, 10))),
)


def prepared(library: ModuleType, case: Case, n: int, d: int, like: Tensor) -> Job:
    """The case's job, on the same numbers for each library."""
    torch.manual_seed(0)
    kernel = getattr(library, case.kernel)(ard_num_dims=d).to(like)
    kernel.lengthscale = torch.linspace(0.4, 0.8, d).to(like) * d**0.5
    return case.prepare(kernel, torch.rand(n, d).to(like))


def measure(job: Job, triton: bool, expected: list[Tensor] | None, repeats: int) -> tuple:
    """The job's results and its seconds; or, in place of those, why it has none."""
    with mock.patch.dict(os.environ, {fused.SWITCH: str(int(triton)), compiled.SWITCH: "0"}):
        try:
            found = job()  # It also compiles the kernels.
            check_equal(found, expected or found)
            return found, medians(job, repeats=repeats, warm=False)[0]
        except torch.OutOfMemoryError:
            return None, "out of memory"
        except AssertionError as difference:
            return None, str(difference)


def compare(case: Case, n: int, d: int, like: Tensor, repeats: int) -> bool:
    """Print one row. False if the Triton kernels have no time in it."""
    ours = prepared(kernels, case, n, d, like)
    expected, plain = measure(ours, False, None, repeats)
    triton = peer = "nothing to check against"
    if expected:
        triton = measure(ours, True, expected, repeats)[1]
        peer = measure(prepared(gpytorch.kernels, case, n, d, like), False, expected, repeats)[1]
    if fused.has_failed(like.device):
        triton = "fell back"

    def cell(seconds: float | str) -> str:
        if isinstance(seconds, str):
            return seconds
        ratio = "" if isinstance(triton, str) else f" ({seconds / triton:.3g}×)"
        return duration(seconds) + ratio

    own = triton if isinstance(triton, str) else duration(triton)
    dtype = str(like.dtype).removeprefix("torch.")
    report.row([case.work, f"`{case.kernel}`", n, d, dtype, own, cell(plain), cell(peer)])
    return not isinstance(triton, str)


def describe(device: torch.device) -> str:
    import triton  # Not before TRITON_INTERPRET is settled.

    machine = "Triton's interpreter, whose times mean nothing"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        machine = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    versions = (f"{m.__name__} {m.__version__}" for m in (torchgpd, torch, triton, gpytorch))
    return f"{machine}; {', '.join(versions)}, Python {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, in float64, once each")
    arguments = parser.parse_args()
    device = arguments.device
    if device.type != "cuda":
        if not arguments.quick:
            parser.error("without a GPU, only --quick ends in a reasonable time")
        os.environ["TRITON_INTERPRET"] = "1"
    elif not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA device; --device cpu --quick tries the script")
    elif device.index is not None:
        torch.cuda.set_device(device)  # The timer waits for the current one.

    repeats = 1 if arguments.quick else REPEATS
    print(describe(device))
    print(f"Medians of {repeats}. In brackets, the time over Triton's.")
    report.header("Work", "Kernel", "n", "d", "Type", "Triton", "PyTorch path", "GPyTorch")
    timed = []
    for dtype in [torch.float64] if arguments.quick else [torch.float64, torch.float32]:
        like = torch.empty(0, dtype=dtype, device=device)
        for case in CASES:
            for n, d in [QUICK_SIZE] if arguments.quick else case.sizes:
                timed.append(compare(case, n, d, like, repeats))
    if not all(timed):
        sys.exit("Some rows have no time for Triton. Please send us the table and any warning.")


if __name__ == "__main__":
    main()
