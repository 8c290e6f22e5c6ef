"""The iterative solver: its size, its cost, and its approximations against the exact answer."""

import argparse
import json
import time
from pathlib import Path

import torch
from support import problems, report, timing
from support.problems import Runs, normalised_rmse

from torchgpd import Kriging
from torchgpd.models import Iterative

CURVES = {"n": [(n, 10) for n in (400, 1250, 4000)], "d": [(1000, d) for d in (10, 30, 100)]}


def split(n: int, d: int) -> tuple[Runs, Runs]:
    """Airfoil runs for d = 0, and otherwise a synthetic function."""
    if d:
        return problems.ridges(n, d, 0), problems.ridges(200, d, 1)
    runs = problems.airfoils(stride=1)
    return runs.rows(slice(n)), runs.rows(slice(-1000, None))


def measure(n: int, d: int, device: torch.device) -> dict:
    (x, y, dy), test = split(n, d)
    began = time.perf_counter()
    # The curves are about the solve, so they fit their hyperparameters on a smaller subset.
    model = Kriging(
        x.to(device), y, dy, solver=Iterative(fit_rows=1500) if d else Iterative()
    ).fit()
    fitted = time.perf_counter()
    found = model.predict(test.x)
    lower, upper = (end.cpu() for end in found.interval())
    return {
        "observations": y.numel() + dy.numel(),
        "hyperparameters": model.report.seconds,
        "solve": fitted - began - model.report.seconds,
        "steps": model.solve_report.iterations,
        "predict": time.perf_counter() - fitted,
        "memory": timing.peak_bytes(device) / 1e9,
        "error": normalised_rmse(found.mean, test.y),
        "coverage": float(((lower <= test.y) & (test.y <= upper)).double().mean()),
    }


def sizes(cases: list[tuple[int, int]], device: str) -> list[dict]:
    costs = "Hyperparameters, s", "Solve, s", "Steps", "Predict, s", "Peak, GB"
    report.header("Data", "Observations", *costs, "Error", "Coverage")
    results = []
    for n, d in cases:
        results.append(json.loads(timing.in_fresh_process("--one", n, d, "--device", device)))
        report.row([f"n = {n}, d = {d}" if d else f"{n} airfoil runs", *results[-1].values()])
    return results


def curves(device: str, path: Path) -> None:
    figure, axes = report.panels(
        ["Solve, d = 10", "Memory, d = 10", "Solve, n = 1000", "Memory, n = 1000"]
    )
    for i, (name, cases) in enumerate(CURVES.items()):
        results = sizes(cases, device)
        places, (seconds, memory) = [case[i] for case in cases], axes[2 * i : 2 * i + 2]
        seconds.loglog(places, [r["solve"] for r in results], "o-", color=report.COLOURS[0])
        memory.loglog(
            places,
            [r["memory"] for r in results],
            "o-",
            color=report.COLOURS[0],
            label="whole process",
        )
        dense = [8e-9 * r["observations"] ** 2 for r in results]
        memory.loglog(places, dense, "--", color=report.COLOURS[3], label="one dense matrix")
        memory.legend(frameon=False)
        for panel, unit in ((seconds, "seconds"), (memory, "GB")):
            panel.set(xlabel=name, ylabel=unit)
            panel.set_xticks(places, places)
            panel.set_xticks([], minor=True)
    report.save(figure, path)


def approximations(device: str) -> None:
    """Each one alone, on 400 airfoil runs."""
    (x, y, dy), test = split(400, 0)
    exact = Kriging(x.to(device), y, dy).fit()
    subset = Kriging(x.to(device), y, dy, solver=Iterative(fit_rows=1700)).fit()
    shared = Kriging(x.to(device), y, dy, solver="iterative")
    shared.likelihood.load_state_dict(exact.likelihood.state_dict())
    truth, near, sampled = (model.predict(test.x) for model in (exact, shared, subset))
    ratio = near.std / truth.std
    lengths = (subset.kernel.lengthscale / exact.kernel.lengthscale).detach()
    report.header("Approximation", "Against the exact model")
    gap = float((near.mean - truth.mean).abs().max() / y.std())
    report.row(["Conjugate gradients", f"means within {gap:.0e} of the spread of y"])
    spread = f"{ratio.median():.2f} (from {ratio.min():.2f} to {ratio.max():.2f})"
    report.row(
        ["Variances from neighbours", f"standard deviations larger by a median factor of {spread}"]
    )
    errors = " against ".join(f"{normalised_rmse(p.mean, test.y):.4f}" for p in (sampled, truth))
    factors = f"lengthscales {lengths.min():.2f} to {lengths.max():.2f} times the exact fit's"
    report.row(["Hyperparameters from a quarter of the runs", f"{factors}; error {errors}"])


def main() -> None:
    parts = ["airfoil", "curves", "approximations"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, default=Path("runs/scale.png"))
    parser.add_argument("--one", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(*arguments.one, torch.device(arguments.device))))
        return
    if "airfoil" in arguments.only:
        sizes([(5000, 0)], arguments.device)
    if "curves" in arguments.only:
        curves(arguments.device, arguments.plot)
    if "approximations" in arguments.only:
        approximations(arguments.device)


if __name__ == "__main__":
    main()
