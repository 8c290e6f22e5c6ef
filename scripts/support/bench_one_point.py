"""A model that is called a point at a time, as by an optimiser or a sampler."""

from collections.abc import Callable

import numpy as np
import threadpoolctl
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from torch import Tensor

from support import problems, report
from support.timing import check_equal, duration, medians, speedup
from torchgpd import Kriging, Surrogate

_POINTS = 200  # Each call is at another point, so that no result can be reused.


def _seconds_a_call(points: np.ndarray, *rivals: Callable[[np.ndarray], object]) -> list[float]:
    def walk(rival: Callable[[np.ndarray], object]) -> Callable[[], object]:
        return lambda: [rival(point[None]) for point in points]

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpoolctl.threadpool_limits(1):
        times = medians(*map(walk, rivals))
    torch.set_num_threads(threads)
    return [seconds / len(points) for seconds in times]


def one_point(like: Tensor) -> None:
    _from_values()
    _from_airfoils()


def _from_values() -> None:
    x, y, _ = (part.numpy() for part in problems.borehole(60, 0))
    points = problems.borehole(_POINTS, 1)[0].numpy()
    kriging = Kriging(x, y - y.mean(), trend="zero", noise="none").fit(check=False)
    lengthscales = kriging.kernel.lengthscale.detach().numpy().ravel()
    peer = GaussianProcessRegressor(
        Matern(lengthscales, nu=2.5), alpha=kriging.nugget, optimizer=None
    ).fit(x, y - y.mean())
    means = torch.cat([kriging.predict(point[None]).mean for point in points])
    check_equal([means], [torch.from_numpy(peer.predict(points))])
    surrogate = Surrogate().fit(x, y)
    ours, blended, theirs = _seconds_a_call(
        points, lambda x: kriging.predict(x).mean, surrogate.predict, peer.predict
    )
    work = "One point's mean from 60 values, one thread"
    speedup(f"{work}, `Kriging`", "scikit-learn", ours, theirs)
    speedup(f"{work}, `Surrogate`", "scikit-learn", blended, theirs)
    both = _seconds_a_call(
        points, lambda x: kriging.predict(x).std, lambda x: peer.predict(x, return_std=True)
    )
    speedup(f"{work}, `Kriging`, with its error bar", "scikit-learn", *both)


def _from_airfoils() -> None:
    runs = problems.airfoils()
    model = Surrogate().fit(*runs.rows(slice(100)))
    points = runs.rows(slice(100, 100 + _POINTS // 4))[0].numpy()
    gradients = torch.cat([model.posterior(x[None], gradient=True).gradient for x in points])
    check_equal([gradients], [model.posterior(points, gradient=True).gradient])
    quick, whole = _seconds_a_call(
        points,
        lambda x: model.posterior(x, gradient=True).gradient,
        lambda x: model.posterior(x, gradient=True).gradient_variance,
    )
    work = "One point's value and gradient, airfoil `Surrogate`, one thread"
    report.row([work, "", duration(quick), "", ""])
    report.row([f"{work}, with their error bars", "", duration(whole), "", ""])
