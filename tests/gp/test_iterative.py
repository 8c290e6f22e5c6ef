import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.marks import slow_on_standin
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.gp import neighbours
from torchgpd.models import Iterative, KrigingWarning


@pytest.fixture
def small_neighbourhoods(monkeypatch):
    monkeypatch.setattr(neighbours, "PRECONDITIONER_ROWS", 48)
    monkeypatch.setattr(neighbours, "VARIANCE_ROWS", 64)


@pytest.mark.parametrize("observed", ["values", "all", "some", "one input"])
@pytest.mark.parametrize("trend", [slow_on_standin("zero"), "linear"])
def test_means_are_exact_and_variances_bound_the_exact_ones(
    observed, trend, small_neighbourhoods, device
):
    (x, y, dy), new = reference.runs(150), torch.rand(20, 2)
    masks = {"some": torch.rand(150, 2) < 0.3, "one input": torch.tensor([True, False])}
    dy = dy.masked_fill(masks.get(observed, torch.tensor(observed == "values")), torch.nan)
    y[3] = torch.nan
    kernel = K.MaternKernel(ard_num_dims=2) + K.ScaleKernel(K.RBFKernel())
    exact, iterative = (
        Kriging(x.to(device), y, dy, kernel, trend, nugget=1e-5, solver=solver)
        for solver in ("exact", Iterative(tolerance=1e-10))
    )
    found, expected = (model.predict(new, gradient=True) for model in (iterative, exact))
    assert iterative.solve_report.converged and 1 < iterative.solve_report.iterations < 250
    assert_close(
        (found.mean, found.gradient), (expected.mean, expected.gradient), rtol=0, atol=1e-6
    )
    assert_close(
        (iterative.beta, iterative.sigma2), (exact.beta, exact.sigma2), rtol=1e-5, atol=1e-6
    )
    for ratio in (
        found.variance / expected.variance,
        found.gradient_variance / expected.gradient_variance,
    ):
        assert ratio.min() > 1 - 1e-5 and ratio.median() < 4


def test_a_small_problem_equals_the_exact_model():
    data, new = reference.runs(20), torch.rand(5, 2)
    found, expected = (Kriging(*data, solver=s).fit().predict(new) for s in ("iterative", "exact"))
    assert_close(found.interval(), expected.interval(), rtol=0, atol=1e-5)


def test_fits_on_a_subset_and_saves_its_solution(tmp_path, small_neighbourhoods):
    (x, y, dy), new = reference.runs(200), torch.rand(30, 2)
    model = Kriging(
        x,
        y + 0.01 * torch.randn(200),
        dy + 0.05 * torch.randn(200, 2),
        solver=Iterative(fit_rows=150),
    ).fit()
    assert model.report.points == 50
    assert_close(model.predict(new).mean, reference.function(new)[0], rtol=0, atol=0.01)
    model.save(tmp_path)
    loaded = Kriging.load(tmp_path)
    assert loaded.solve_report.iterations == 0
    assert torch.equal(loaded.predict(new).mean, model.predict(new).mean)
    for call in (model.leave_one_out, model.log_likelihood, lambda: model.predict(new, draws=4)):
        with pytest.raises(ValueError, match='needs solver="exact"'):
            call()


def test_says_when_the_residual_is_not_reached(small_neighbourhoods):
    model = Kriging(*reference.runs(150), solver=Iterative(max_iterations=2))
    with pytest.warns(KrigingWarning, match="stopped short"):
        model.predict(torch.rand(2, 2))
    assert not model.solve_report.converged


RANK = """
import os, sys, torch
from tests import reference
from torchgpd import Kriging
from torchgpd.models import Iterative
from torchgpd.gp import neighbours
from torchgpd.runtime.sharding import Ranks

neighbours.PRECONDITIONER_ROWS = 48
rank, (x, y, dy) = int(os.environ["RANK"]), reference.runs(101)
solver = Iterative(1e-10, fit_rows=60)
model = Kriging(x, y, dy, nugget=1e-5, solver=solver).fit(1)
assert torch.distributed.get_world_size() == 2
torch.save(model.predict(x[:5] + 0.01).mean, f"{sys.argv[1]}/{rank}.pt")
try:
    Kriging(x, y + rank, dy * (1 + rank), solver=solver).predict(x)
except ValueError as error:
    print(error, flush=True)
if rank == 1:
    Ranks.matmul = lambda *_: os._exit(9)
Kriging(x, y, dy, solver=solver).predict(x)
"""


def run_two_ranks(script, folder, port):
    """The first rank's exit code and output."""
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    shared |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parents[2])}
    shared |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", script, folder],
            env=os.environ | shared | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        output, _ = (rank.communicate(timeout=120)[0] for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
    return ranks[0].returncode, output


def test_two_ranks_agree_with_one_and_a_death_is_an_error(tmp_path, free_port, monkeypatch):
    code, survivor = run_two_ranks(RANK, tmp_path, free_port)
    assert "The ranks hold different data" in survivor
    assert code == 1 and "Another rank has died" in survivor

    monkeypatch.setattr(neighbours, "PRECONDITIONER_ROWS", 48)
    x, y, dy = reference.runs(101)
    alone = Kriging(x, y, dy, nugget=1e-5, solver=Iterative(1e-10, fit_rows=60)).fit(1)
    for rank in range(2):
        assert_close(
            torch.load(tmp_path / f"{rank}.pt"), alone.predict(x[:5] + 0.01).mean, rtol=0, atol=1e-6
        )


DRIFT = """
import copy, datetime, os, sys, torch
from tests import reference
from torchgpd import Kriging
from torchgpd.runtime import sharding
from torchgpd.kernels import MaternKernel
from torchgpd.models import Iterative
from torchgpd.gp import neighbours

def index_add_(out, dim, index, source, ordered=torch.Tensor.index_add_):
    order = torch.randperm(len(index))
    return ordered(out, dim, index[order], source[order])

rank = int(os.environ["RANK"])
torch.manual_seed(rank)
torch.Tensor.index_add_ = index_add_  # As on CUDA, each rank sums in an order of its own.
sharding.TIMEOUT = datetime.timedelta(seconds=30)
neighbours.PRECONDITIONER_ROWS = 48
x, y, dy = reference.runs(80, 8)
kernel = MaternKernel()
kernel.lengthscale = 6.0
model = Kriging(x, y, dy, kernel, noise="none", solver=Iterative(max_iterations=3000))
assert model.solve_report.converged, model.solve_report
mean = model.predict(x[:3] + 0.01).mean
torch.save(mean, f"{sys.argv[1]}/{rank}.pt")
print("Converged.", model.solve_report, flush=True)
if rank == 0:
    model.save(sys.argv[1])
    loaded = Kriging.load(sys.argv[1])
    assert torch.equal(loaded.predict(x[:3] + 0.01).mean, mean)
    loaded.kernel.lengthscale = 0.5
    loaded.predict(x[:3])
    copy.deepcopy(loaded).predict(x[:3])
    loaded.condition(x[:1] + 0.1, y[:1], dy[:1]).predict(x[:3])
    model.kernel.lengthscale = 0.5
    model.predict(x[:3])
torch.distributed.barrier()
"""


@pytest.mark.slow
def test_ranks_that_round_apart_converge_and_one_can_go_on_alone(tmp_path, free_port):
    code, output = run_two_ranks(DRIFT, tmp_path, free_port)
    assert "Converged." in output, output
    assert torch.equal(*(torch.load(tmp_path / f"{rank}.pt") for rank in range(2)))
    assert code == 0, output
