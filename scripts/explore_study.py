"""The strategy "explore" beside Sobol points: the error of one model on each design's runs."""

import argparse
import statistics
import warnings
from collections.abc import Callable

import torch
from support import problems, report, suite
from torch import Tensor

from torchgpd import Kriging
from torchgpd.optimize import Optimizer

RUNS = 24
BATCH = 4


def _error(runs: problems.Runs, test: problems.Runs) -> float:
    mean = Kriging(*runs).fit().predict(test.x, variance=False).mean
    return problems.normalised_rmse(mean, test.y)


def ratio(function: Callable[..., Tensor], seed: int) -> float:
    box = suite.BOXES[function]
    bounds = torch.tensor(box, dtype=torch.float64).mT

    def evaluate(x: Tensor) -> problems.Runs:
        return problems.evaluate(lambda x: function(*x.unbind(1)), x)

    optimizer = Optimizer(bounds, strategy="explore", seed=seed)
    batches = []
    for _ in range(RUNS // BATCH):
        batches.append(optimizer.ask(BATCH))
        optimizer.tell(*evaluate(batches[-1]))
    engine = torch.quasirandom.SobolEngine(len(box), scramble=True, seed=seed)
    sobol = torch.lerp(*bounds, engine.draw(RUNS, dtype=torch.float64))
    test = evaluate(torch.lerp(*bounds, problems.uniform(2000, len(box), seed)))
    return _error(evaluate(torch.cat(batches)), test) / _error(evaluate(sobol), test)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    report.header("Function", "Error over that of Sobol points", "Worst")
    for function in suite.borehole, suite.piston, suite.otl_circuit:
        ratios = [ratio(function, seed) for seed in arguments.seeds]
        report.row([function.__name__, statistics.geometric_mean(ratios), max(ratios)])


if __name__ == "__main__":
    main()
