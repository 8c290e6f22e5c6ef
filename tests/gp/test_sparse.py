"""The sparse solver, against dense formulas and against the exact solver."""

import copy
import math
import os
import pickle
import subprocess
import sys

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch.testing import assert_close

from tests import reference
from tests.zoo import every_kernel_some_slow, setting
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.fitting import Objective
from torchgpd.gp import collapsed
from torchgpd.models import KrigingWarning, Sparse
from torchgpd.runtime import tiles

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
LENGTHS = torch.tensor([0.4, 0.6], dtype=torch.float64)
NOISE = torch.tensor([0.01, 0.2, 0.05], dtype=torch.float64)


def noisy(n, seed=0, spreads=(0.3, 0.5, 2.0)):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, 2, generator=generator)
    dy, y = torch.func.vmap(torch.func.grad_and_value(truth))(x)
    errors = torch.randn(n, 3, generator=generator) * torch.tensor(spreads)
    return x, y + errors[:, 0], dy + errors[:, 1:]


def truth(x):
    return (4 * x[..., 0]).sin() + x[..., 0] * x[..., 1]


def unfitted(x, y, dy, solver, kernel=None, **options):
    """With the noise variances NOISE, over σ²."""
    kernel = kernel or setting(K.MaternKernel(ard_num_dims=2), lengthscale=LENGTHS)
    model = Kriging(x, y, dy, kernel, solver=solver, **options)
    levels = model.likelihood.levels
    ratios = NOISE.to(levels.spans) * levels.spans.square()
    if levels.has("noise_ratio"):
        levels.noise_ratio = ratios[0]
    if levels.has("gradient_noise_ratio"):
        levels.gradient_noise_ratio = ratios[1:] if isinstance(solver, Sparse) else ratios[1]
    return model


def moments(found):
    return found.mean, found.variance, found.gradient, found.gradient_variance


@pytest.fixture
def small_tiles(monkeypatch):
    for name in "CPU_TILE", "LEAST_ACCELERATOR_TILE":
        monkeypatch.setattr(tiles, name, 40)
    monkeypatch.setattr(collapsed, "_MAX_KEPT_ENTRIES", 0)


@pytest.mark.parametrize(("trend", "method"), [("zero", "ml"), ("linear", "reml")])
@pytest.mark.parametrize("missing", ["none", "a third", "one input"])
def test_it_equals_the_dense_formulas(trend, method, missing, device, small_tiles):
    (x, y, dy), z, new = noisy(15), torch.rand(6, 2), torch.rand(4, 2)
    masks = {"a third": torch.rand(15, 2) < 1 / 3, "one input": torch.tensor([True, False])}
    dy = dy.masked_fill(masks.get(missing, torch.tensor(False)), torch.nan)
    y[2] = torch.nan
    targets = torch.column_stack([y, dy]).flatten()
    seen = ~targets.isnan()

    def through_inducing(a, b):
        left, middle, right = (
            reference.matern52_joint(*pair, LENGTHS) for pair in ((a, z), (z, z), (z, b))
        )
        return left[:, ::3] @ torch.linalg.solve(middle[::3, ::3], right[::3])

    noise = NOISE.repeat(15)[seen]
    low_rank = through_inducing(x, x)[seen][:, seen]
    known = low_rank + noise.diag(), reference.joint_basis(x, trend)[seen], targets[seen]
    unexplained = reference.matern52_joint(x, x, LENGTHS).diagonal()[seen] - low_rank.diagonal()
    bound = reference.solve(*known, method == "reml")[0] - (unexplained / noise).sum() / 2
    at_new = through_inducing(new, x)[:, seen], reference.matern52_joint(new, new, LENGTHS)
    basis = reference.joint_basis(new, trend)
    mean, covariance = reference.predict(*known, *at_new, basis, method == "reml")

    model = unfitted(x.to(device), y, dy, Sparse(z), trend=trend, method=method, nugget=0.0)
    found = model.predict(new, gradient=True)
    close = {"rtol": 1e-8, "atol": 1e-10, "check_device": False}
    assert found.mean.device.type == device.type
    assert_close(model.log_likelihood(), bound, **close)
    assert_close(torch.column_stack([found.mean, found.gradient]).flatten(), mean, **close)
    variances = torch.column_stack([found.variance, found.gradient_variance]).flatten()
    assert_close(variances, covariance.diagonal(), **close)
    draws = model.sample(new, 20_000, seed=0).cpu()
    assert_close(
        draws.T.cov(), covariance[::3, ::3], rtol=0, atol=0.05 * float(variances[::3].max())
    )


@every_kernel_some_slow
def test_a_point_at_every_run_is_the_exact_solver(case):
    (x, y, _), new = noisy(14), torch.rand(5, 2)
    exact, sparse = (unfitted(x, y, None, solver, case.make()) for solver in ("exact", Sparse()))
    gradient = bool(case.smoothness)
    found, expected = (moments(model.predict(new, gradient)) for model in (sparse, exact))
    assert_close(found, expected, rtol=1e-8, atol=1e-8)
    assert_close(sparse.log_likelihood(), exact.log_likelihood(), rtol=0, atol=1e-8)


def test_it_then_fits_as_the_exact_solver_does():
    x, y, _ = noisy(60)
    exact, sparse = (Kriging(x, y, solver=solver).fit() for solver in ("exact", "sparse"))
    assert_close(
        moments(sparse.predict(x, True)), moments(exact.predict(x, True)), rtol=0, atol=1e-8
    )
    assert_close(sparse.laplace().covariance, exact.laplace().covariance, rtol=1e-4, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 20), st.sampled_from(["ml", "reml"]))
def test_the_bound_rises_with_the_points_and_stays_below_the_likelihood(seed, count, method):
    x, y, dy = noisy(12, seed)
    z = torch.rand(2 * count, 2, generator=torch.Generator().manual_seed(seed + 1))
    solvers = Sparse(z[:count]), Sparse(z), "exact"
    models = (unfitted(x, y, dy, solver, dy_var=0.1, method=method) for solver in solvers)
    fewer, more, exact = (float(model.log_likelihood()) for model in models)
    assert fewer <= more + 1e-9 and more <= exact + 1e-9


def network_kernel():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Tanh())
    return K.MappedKernel(K.RBFKernel(), network)


@pytest.mark.parametrize(
    "options",
    [{}, {"y_var": 0.1, "method": "ml"}, {"trend": "linear"}, {"kernel": network_kernel}],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("constant_partial", [False, True])
def test_the_streamed_gradient_is_the_bounds(options, constant_partial, small_tiles):
    x, y, dy = noisy(12)
    if constant_partial:
        dy[:, 1] = 0
    dy[3, 0] = torch.nan
    options = {name: value() if callable(value) else value for name, value in options.items()}
    model = unfitted(x, y, dy, Sparse(5), **options)
    objective = Objective.of(model.likelihood, collapsed.collapsed_bound)
    tau = objective.current()
    with torch.no_grad():
        steps = 1e-5 * torch.eye(len(tau))
        changes = torch.stack([objective(tau + step) - objective(tau - step) for step in steps])
    assert_close(objective.value_and_gradient(tau)[1], changes / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    torch.set_default_dtype(torch.float64)
    return Kriging(*noisy(2500), solver=Sparse(24, fit_rows=7000)).fit(starts=1)


def test_a_fit_finds_the_function_and_each_columns_noise(fitted):
    x, y, dy = noisy(2000, seed=1)
    assert fitted.report.converged and fitted.report.points == 7000 // 3
    assert fitted.noise_variance.sqrt().tolist() == approx([0.3, 0.5, 2.0], rel=0.06)
    assert (fitted.predict(x).mean - truth(x)).square().mean().sqrt() < 0.025
    found = fitted.predict(x, gradient=True, noise=True)
    for actual, (lower, upper) in (y, found.interval()), (dy, found.gradient_interval()):
        assert 0.93 < ((lower < actual) & (actual < upper)).double().mean() < 0.97


def test_it_is_saved_and_copied_whole(fitted, tmp_path):
    new = torch.rand(40, 2)
    fitted.save(tmp_path)
    loaded = Kriging.load(tmp_path)
    for twin in loaded, copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted)):
        assert_close(moments(twin.predict(new, True)), moments(fitted.predict(new, True)))
        assert twin.hyperparameters == fitted.hyperparameters
    assert vars(loaded.solved.solver) == {"inducing": 24, "fit_rows": 7000}


def test_given_points_stay_through_a_fit_a_file_and_more_runs(tmp_path):
    z, (x, y, dy) = torch.rand(20, 2), noisy(150)
    Kriging(x[:100], y[:100], dy[:100], solver=Sparse(z.numpy())).fit(1).save(tmp_path)
    newer = Kriging.load(tmp_path).condition(x[100:], y[100:], dy[100:])
    whole = Kriging(x, y, dy, solver=Sparse(z))
    whole.likelihood.load_state_dict(newer.likelihood.state_dict())
    assert torch.equal(newer.inducing_points, z)
    assert_close(moments(newer.predict(x, True)), moments(whole.predict(x, True)))


def test_runs_in_a_new_region_get_inducing_points(fitted):
    x = torch.rand(200, 2) + torch.tensor([6.0, 0.0])
    newer = fitted.condition(x, 3 + (4 * x[:, 0]).cos() + 0.3 * torch.randn(200))
    assert len(fitted.inducing_points) == 24 < len(newer.inducing_points)
    assert (newer.predict(x).mean - 3 - (4 * x[:, 0]).cos()).abs().mean() < 0.1


def test_too_few_points_draw_a_warning_and_the_default_takes_more():
    x = torch.rand(1500, 1)
    y = (60 * x[:, 0]).sin() + 0.1 * torch.randn(1500)
    with pytest.warns(KrigingWarning, match="6 inducing points are too few"):
        Kriging(x, y, solver=Sparse(6)).fit(1)
    y = (450 * x[:, 0]).sin() + 0.1 * torch.randn(1500)
    model = Kriging(x, y, kernel=K.RBFKernel(), solver="sparse").fit(1)
    assert len(model.inducing_points) > 128 and model.noise_variance[0].sqrt() < 0.12


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_constant_partial_does_not_spoil_the_fit(slope):
    x, y, dy = noisy(400)
    x = torch.column_stack([x, torch.rand(400)])
    dy = torch.column_stack([dy, torch.full((400,), slope)])
    model = Kriging(x, y + slope * x[:, 2], dy, solver=Sparse(30)).fit(1)
    assert (model.predict(x).mean - truth(x) - slope * x[:, 2]).square().mean().sqrt() < 0.05
    assert model.noise_variance[:3].sqrt().tolist() == approx([0.3, 0.5, 2.0], rel=0.12)


@pytest.mark.parametrize("layout", ["constant", "tied", "one point"])
def test_slopes_across_the_runs_plane_are_found(layout):
    x = torch.rand(300, 2)
    x[:, 1] = x[:, 0] if layout == "tied" else 0.5
    if layout == "one point":
        x[:, 0] = 0.5
    dy, y = torch.func.vmap(torch.func.grad_and_value(truth))(x)
    runs = x, y + 0.2 * torch.randn(300), dy + 0.3 * torch.randn(300, 2)
    found = Kriging(*runs, solver=Sparse(30)).fit(1).predict(x, gradient=True)
    assert (found.gradient - dy).square().mean().sqrt() < 0.08


@pytest.mark.parametrize("y_var", [None, 0.09])
@pytest.mark.parametrize("unseen", [[1], [0, 1]])
def test_a_column_that_only_new_runs_observe_gets_its_noise(unseen, y_var):
    x, y, dy = noisy(600, spreads=(0.3, 1.0, 8.0))
    dy[:300, unseen] = torch.nan
    model = Kriging(x[:300], y[:300], dy[:300], y_var=y_var, solver=Sparse(16)).fit(1)
    newer = model.condition(x[300:], y[300:], dy[300:], y_var=y_var)
    expected = [0 if y_var else 0.3, 1.0, 8.0]
    assert newer.noise_variance.sqrt().tolist() == approx(expected, rel=0.25)


def test_a_frame_of_given_points_is_matched_by_name():
    x, y, _ = noisy(20)
    frame = pd.DataFrame(x.numpy(), columns=["a", "b"])
    model = Kriging(frame, y, solver=Sparse(frame[["b", "a"]][:5]))
    assert torch.equal(model.inducing_points, x[:5])
    assert torch.equal(model.condition(x + 1, y).inducing_points, x[:5])
    assert torch.equal(model.refitted(model.data, starts=0).inducing_points, x[:5])
    with pytest.raises(ValueError, match="inducing has no column a"):
        Kriging(frame, y, solver=Sparse(frame[["b"]]))


def test_given_points_are_copied():
    z = torch.rand(5, 2)
    solver, expected = Sparse(z), z.clone()
    z += 5
    assert torch.equal(Kriging(*noisy(10), solver=solver).inducing_points, expected)


def test_float32_error_bars_hold_when_the_nugget_rivals_the_noise():
    spreads = 0.05, 0.2, 0.2
    model = Kriging(*noisy(400, 0, spreads), solver=Sparse(30), dtype=torch.float32).fit(1)
    x, y, _ = noisy(2000, 1, spreads)
    lower, upper = model.predict(x, noise=True).interval()
    assert 0.92 < ((lower < y) & (y < upper)).double().mean() < 0.98


def test_float32_solves_many_precise_runs():
    x, y, dy = noisy(20_000, spreads=(0.01,) * 3)
    kernel = setting(K.MaternKernel(ard_num_dims=2), lengthscale=torch.tensor([2.0, 8.0]))
    options = {"y_var": 1e-4, "dy_var": 1e-4, "variance": 100.0, "nugget": 1e-6}
    model = Kriging(x, y, dy, kernel, solver=Sparse(40), dtype=torch.float32, **options)
    assert (model.predict(x[:200]).mean - truth(x[:200])).abs().max() < 0.02


def test_a_mistyped_run_is_named():
    x, y, dy = noisy(300)
    dy[17, 1] = 999
    with pytest.warns(KrigingWarning, match="row 17, whose partial in x1"):
        Kriging(x, y, dy, solver=Sparse(16)).fit(1)


def test_a_fit_in_float32_and_on_any_device(device):
    x, y, dy = noisy(400)
    model = Kriging(x.to(device), y, dy, solver=Sparse(16), dtype=torch.float32).fit(1)
    mean = model.predict(x).mean
    assert mean.dtype == torch.float32 and (mean.cpu() - truth(x)).square().mean().sqrt() < 0.06


@pytest.mark.parametrize(
    ("solver", "options", "cause"),
    [
        (lambda: Sparse(0), {}, "inducing must be a whole number"),
        (lambda: Sparse(2.5), {}, "inducing must be a whole number"),
        (lambda: Sparse(fit_rows=0), {}, "fit_rows must be"),
        (lambda: Sparse(torch.rand(4, 3)), {}, r"shape \(m, 2\)"),
        (lambda: Sparse([[0.0, math.nan]]), {}, "NaN"),
        (Sparse, {"noise": "none"}, "needs noise"),
        (Sparse, {"y_var": 0.0}, "a given variance is 0"),
    ],
)
def test_bad_settings_are_named(solver, options, cause):
    with pytest.raises(ValueError, match=cause):
        Kriging(*noisy(10), solver=solver(), **options)


def test_what_needs_the_factor_is_refused(fitted):
    for call in fitted.leave_one_out, lambda: fitted.predict([[0.5, 0.5]], draws=4):
        with pytest.raises(ValueError, match='needs solver="exact"'):
            call()


RANK = """
import os, sys, torch
from torchgpd import Kriging
from torchgpd.gp.collapsed import Stream
from torchgpd.models import Sparse
from torchgpd.runtime import tiles

tiles.CPU_TILE = 2**11
rows, tile = [], Stream._tile
Stream._tile = lambda self, part, places: rows.append(part.size) or tile(self, part, places)
x, y, dy = torch.load(f"{sys.argv[1]}/runs.pt")
model = Kriging(x, y, dy, solver=Sparse(16)).fit(1)
rank = os.environ["RANK"]
torch.save((model.predict(x).mean, sum(rows)), f"{sys.argv[1]}/{rank}.pt")
if rank == "0":  # The other has left.
    model.condition(x[:1], y[:1]).predict(x)
    model.laplace()
"""


def test_two_ranks_share_the_sums_and_give_one_ranks_result(tmp_path, free_port):
    runs = noisy(500)
    torch.save(runs, tmp_path / "runs.pt")
    (tmp_path / "rank.py").write_text(RANK)
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-port {free_port}".split()
    script = "--master-addr", "127.0.0.1", tmp_path / "rank.py", tmp_path
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run(
        [sys.executable, *launch, *script], env=os.environ | loopback, check=True, timeout=200
    )
    means, rows = zip(*(torch.load(tmp_path / f"{rank}.pt") for rank in range(2)))
    assert torch.equal(*means) and min(rows) > 0.3 * sum(rows)
    alone = Kriging(*runs, solver=Sparse(16)).fit(1)
    assert_close(means[0], alone.predict(runs[0]).mean, rtol=0, atol=1e-7)
