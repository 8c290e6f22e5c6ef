"""How often the host waits for the device, and how much memory the device needs."""

from collections import Counter

import pytest
import torch

from tests import reference
from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.fitting import Objective
from torchgpd.gp import Observations, Sparse, collapsed
from torchgpd.models.ensemble.experts import LocalExperts
from torchgpd.runtime import tiles

pytestmark = pytest.mark.usefixtures("early_tiling")


def model_on(device, n, d, gradients=True, **options):
    x, y, dy = reference.runs(n, d)
    return Kriging(x.to(device), y, dy if gradients else None, **options)


def step_of(model):
    objective = Objective.of(model.likelihood)
    tau = objective.current()
    return lambda: objective.value_and_gradient(tau)


def additive():
    return K.RBFKernel(active_dims=[0]) + K.MaternKernel(active_dims=[1])


@pytest.mark.parametrize("kernel", [lambda: None, additive], ids=["default", "active_dims"])
@pytest.mark.parametrize("n", [10, 150])
def test_a_likelihood_step_waits_once(n, kernel, accelerator, measuring):
    step = step_of(model_on(accelerator, n, 2, kernel=kernel()))
    step()
    with measuring() as usage:
        step()
    assert len(usage.waits) == 1, usage.waits


@pytest.mark.parametrize("kernel", [lambda: None, additive], ids=["default", "active_dims"])
def test_a_prediction_waits_twice(kernel, accelerator, measuring):
    model, x = model_on(accelerator, 10, 2, kernel=kernel(), trend="linear"), torch.rand(5, 2)
    model.predict(x)
    for points in (x.to(accelerator), x, x.tolist()):
        with measuring() as usage:
            model.predict(points, gradient=True, noise=True)
        assert len(usage.waits) <= 2, usage.waits


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"dy": reference.runs(10)[2].index_fill(1, torch.tensor(0), torch.nan)}, 2),
        ({"y_var": 1e-3}, 2),
        ({"solver": "iterative"}, 3),  # It checks the factorisation of the neighbours' matrix.
    ],
    ids=["some partials", "error bars", "iterative"],
)
def test_other_predictions_wait_no_more_than_they_must(options, most, accelerator, measuring):
    x, y, _ = reference.runs(10)
    model = Kriging(x.to(accelerator), y, **options)
    model.predict(x, gradient=True, noise=True)
    with measuring() as usage:
        model.predict(x, gradient=True, noise=True)
    assert len(usage.waits) <= most, usage.waits


def test_a_kernel_does_not_wait(accelerator, measuring):
    kernel = K.GradientKernel(additive()).to(accelerator)
    x = torch.rand(50, 2, device=accelerator)
    kernel(x).to_dense()
    with measuring() as usage:
        kernel(x).to_dense().sum().backward()
    assert not usage.waits


@pytest.fixture
def small_tiles(monkeypatch):
    """A matrix of 900 rows is tiled as one of 3600 is."""
    monkeypatch.setattr(tiles, "LEAST_ACCELERATOR_TILE", 2**15, raising=False)


SHAPES = {
    "values": (900, 3, False, lambda: None),
    "values in one input": (900, 1, False, lambda: None),
    "gradients": (100, 8, True, lambda: None),
    "gradients in one input": (450, 1, True, lambda: None),
    "a sum": (300, 2, True, lambda: K.RBFKernel() + K.ScaleKernel(K.MaternKernel())),
    "a product": (300, 2, True, lambda: K.RBFKernel() * K.MaternKernel()),
    "a product on values": (900, 2, False, lambda: K.RBFKernel() * K.MaternKernel()),
}
MATRIX = 8 * 900**2


@pytest.mark.parametrize("shape", SHAPES)
def test_a_likelihood_step_holds_three_matrices(shape, accelerator, measuring, small_tiles):
    n, d, gradients, kernel = SHAPES[shape]
    step = step_of(model_on(accelerator, n, d, gradients, kernel=kernel()))
    with measuring() as usage:
        step()
    assert 2 <= usage.peak / MATRIX <= 3


def test_a_prediction_holds_tiles(accelerator, measuring, small_tiles):
    model, x = model_on(accelerator, 100, 8), torch.rand(1000, 8, device=accelerator)
    with measuring() as solving:
        model.predict(x[:1])
    with measuring() as predicting:
        model.predict(x, gradient=True)  # Its covariance with the data would be ten matrices.
    assert solving.peak / MATRIX <= 3 and predicting.peak / MATRIX <= 3


def test_the_guard_counts_memory_that_is_taken(accelerator, measuring, monkeypatch):
    monkeypatch.setattr("tests.devices.standin.backend.MEMORY", 4 * MATRIX)
    model_on(accelerator, 100, 8)
    taken = torch.empty(2, 900, 900, device=accelerator)
    with pytest.raises(MemoryError, match="900 observations.*free"):
        model_on(taken.device, 100, 8)


def test_experts_are_solved_without_a_wait_for_each(accelerator, measuring):
    x, y, dy = (part.to(accelerator) for part in reference.runs(120, 2))
    experts = LocalExperts(Observations.of(x, y, dy), dy, torch.eye(2, device=accelerator))
    experts.neighbour_count = 8
    new = torch.rand(200, 2, device=accelerator)
    with measuring() as usage:
        experts.moments(new, gradient=True)
    assert len(usage.waits) <= 10, usage.waits


@pytest.mark.parametrize("gradients", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_small_surrogate_fit_waits_under_a_thousand_times(gradients, accelerator, measuring):
    x, y, dy = reference.runs(30, 4)
    with measuring() as usage:
        Surrogate().fit(x.to(accelerator), y, dy if gradients else None)
    assert len(usage.waits) < 1000, Counter(usage.waits).most_common(10)


@pytest.mark.parametrize("gradients", [False, True])
def test_a_small_fit_on_the_host_finds_what_the_device_would(
    gradients, accelerator, measuring, monkeypatch
):
    with measuring() as on_host:
        found = model_on(accelerator, 12, 2, gradients).fit(1, check=False)
    monkeypatch.setattr("torchgpd.fitting.compiled_likelihood.MAX_ROWS_FROM_DEVICE", 0)
    with measuring() as on_device:
        expected = model_on(accelerator, 12, 2, gradients).fit(1, check=False)
    assert len(on_host.waits) + expected.report.evaluations < len(on_device.waits)
    assert found.report.log_posterior == pytest.approx(expected.report.log_posterior, abs=1e-4)
    assert found.kernel.lengthscale.device == expected.kernel.lengthscale.device


def test_the_sparse_solvers_memory_does_not_grow_with_the_runs(accelerator, measuring, monkeypatch):
    monkeypatch.setattr(collapsed, "_MAX_KEPT_ENTRIES", 0)
    for name in "ACCELERATOR_TILE", "LEAST_ACCELERATOR_TILE":
        monkeypatch.setattr(tiles, name, 2**14)
    peaks = []
    for n in 400, 1600:
        model = model_on(accelerator, n, 2, solver=Sparse(32))
        objective = Objective.of(model.likelihood, collapsed.collapsed_bound)
        tau = objective.current()
        objective(tau)
        with measuring() as usage:
            objective.value_and_gradient(tau)
        peaks.append(usage.peak)
    assert peaks[1] < 1.1 * peaks[0]
