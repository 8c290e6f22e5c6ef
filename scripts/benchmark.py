"""torchgpd beside its peers, in one run, as a Markdown table. It needs the extra "bench"."""

import argparse

import torch
from support import (
    bench_bo,
    bench_compiled,
    bench_fits,
    bench_kernels,
    bench_likelihoods,
    bench_mapped,
    bench_one_point,
    report,
)

ANY_PRECISION = {
    "plain": bench_kernels.plain,
    "joint": bench_kernels.joint,
    "product": bench_kernels.product,
    "mapped": bench_mapped.mapped,
    "step": bench_likelihoods.step,
    "memory": bench_likelihoods.memory,
    "hessian": bench_likelihoods.hessian,
}
DOUBLE_ONLY = {
    "airfoil": bench_fits.airfoil,
    "values-step": bench_compiled.values_step,
    "gradient-step": bench_compiled.gradient_step,
    "borehole": bench_compiled.borehole_fits,
    "release": bench_compiled.against_the_release,
    "means": bench_compiled.means,
    "one-point": bench_one_point.one_point,
    "costs": bench_compiled.memory,
    "iteration": bench_bo.iteration,
    "ensemble": bench_bo.ensemble,
}
PEAKS = {"step": bench_likelihoods.matrices_at_peak, "mapped": bench_mapped.matrices_at_peak}
PEAKS |= bench_compiled.PEAKS


def main() -> None:
    every = ANY_PRECISION | DOUBLE_ONLY
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--peak", choices=PEAKS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    like = torch.empty(0, dtype=getattr(torch, arguments.dtype), device=arguments.device)
    if arguments.peak:
        print(PEAKS[arguments.peak](like))
        return
    print(
        f"torch {torch.__version__}, {like.device}, {arguments.dtype}, {arguments.threads} threads"
    )
    report.header("Work", "Against", "torchgpd", "Peer", "Speed-up")
    for name in arguments.only or (every if arguments.dtype == "float64" else ANY_PRECISION):
        every[name](like)


if __name__ == "__main__":
    main()
