import copy
import math

import gpytorch
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

from tests import reference
from tests.zoo import every_kernel_some_slow, setting
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.gp import averaging, observations
from torchgpd.gp.prediction import Mixture
from torchgpd.runtime import tiles

CLOSE = {"rtol": 1e-6, "atol": 1e-9}
LENGTHS = torch.tensor([0.4, 0.6], dtype=torch.float64)


def unfitted(x, y, dy=None, **options):
    kernel = setting(K.MaternKernel(ard_num_dims=2), lengthscale=LENGTHS)
    return Kriging(x, y, dy, kernel, **{"noise": "none", "nugget": 1e-8} | options)


def table(found):
    means, variances = (found.mean, found.gradient), (found.variance, found.gradient_variance)
    return torch.column_stack(means), torch.column_stack(variances)


@pytest.mark.parametrize("trend", ["zero", "constant", "quadratic"])
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("missing", ["none", "a third", "one input", "all"])
def test_equals_dense_kriging_with_the_missing_rows_deleted(trend, method, missing, device):
    (x, y, dy), new = reference.runs(), torch.rand(5, 2) * 3 - 1
    masks = {"a third": torch.rand(12, 2) < 1 / 3, "one input": torch.tensor([True, False])}
    dy = dy.masked_fill(masks.get(missing, torch.tensor(missing == "all")), torch.nan)
    targets = torch.column_stack([y, dy]).flatten()
    seen = ~targets.isnan()
    matrix = reference.matern52_joint(x, x, LENGTHS)[seen][:, seen]
    known = (
        matrix + 1e-8 * matrix.diagonal().diag(),
        reference.joint_basis(x, trend)[seen],
        targets[seen],
    )
    cross, prior = (reference.matern52_joint(new, other, LENGTHS) for other in (x, new))
    basis, restricted = reference.joint_basis(new, trend), method == "reml"
    mean, covariance = reference.predict(*known, cross[:, seen], prior, basis, restricted)

    model = unfitted(x.to(device), y, dy, trend=trend, method=method)
    found, close = model.predict(new, gradient=True), CLOSE | {"check_device": False}
    assert found.mean.device.type == device.type
    assert_close(table(found), (mean.view(5, 3), covariance.diagonal().view(5, 3)), **close)
    assert_close(model.log_likelihood(), reference.solve(*known, restricted)[0], **close)
    dof = int(seen.sum()) - basis.shape[1] if restricted else math.inf
    assert_close(found.interval(0.9)[1], found.mean + scipy.stats.t.ppf(0.95, dof) * found.std)


def test_points_without_partials_may_form_their_own_block(monkeypatch):
    x, y, dy = reference.runs()
    dy[::3] = y[1] = dy[2, 0] = torch.nan

    def results():
        model = unfitted(x, y, dy, trend="linear", noise="estimate")
        found = model.predict(x + 0.1, gradient=True, hessian=True)
        return (
            table(found),
            found.hessian,
            table(model.leave_one_out()),
            model.likelihood.hessian(),
        )

    expected = results()
    monkeypatch.setattr(observations, "_MAX_WASTED_ROWS", 0)
    assert_close(results(), expected, equal_nan=True, **CLOSE)


def test_leave_one_out_equals_refitting_without_each_run():
    x, y, dy = reference.runs(8)
    y[2] = dy[3, 0] = dy[5] = torch.nan
    options = {"trend": "linear", "variance": 2.0, "y_var": 0.01, "dy_var": 0.02, "nugget": 0}
    mean, variance = table(unfitted(x, y, dy, **options).leave_one_out())
    for i, seen in enumerate(~torch.column_stack([y, dy]).isnan()):
        others = torch.arange(8) != i
        model = unfitted(x[others], y[others], dy[others], **options)
        expected = table(model.predict(x[i : i + 1], gradient=True, noise=True))
        assert_close(
            (mean[i, seen], variance[i, seen]), tuple(e[0, seen] for e in expected), **CLOSE
        )
        assert mean[i, ~seen].isnan().all()


@every_kernel_some_slow
def test_every_kernel_fits_and_its_derivatives_are_those_of_its_mean(case):
    x, y, dy = reference.runs(8)
    model = Kriging(x, y, dy if case.smoothness else None, case.make()).fit(starts=1)
    assert model.predict(x + 0.01, draws=8, weights="equal").variance.isfinite().all()
    if case.smoothness:
        new = torch.cat([x[:1], torch.rand(2, 2)]).requires_grad_()
        found = model.predict(new, gradient=True, hessian=case.smoothness >= 2)
        slope = torch.autograd.grad(
            found.mean.sum() + 0 * new.sum(), new, retain_graph=True, materialize_grads=True
        )
        assert_close(found.gradient, slope[0], rtol=1e-5, atol=1e-5)
        for j in range(2 * (case.smoothness >= 2)):
            total = found.gradient[:, j].sum() + 0 * new.sum()
            row = torch.autograd.grad(total, new, retain_graph=True, materialize_grads=True)[0]
            assert_close(found.hessian[:, j], row, rtol=1e-5, atol=1e-5)


def test_variance_of_a_second_derivative():
    kernel = setting(K.RBFKernel(), lengthscale=1.0)
    model = Kriging([0.0], [1.0], kernel=kernel, trend="zero", noise="none", variance=1)
    found = model.predict([2.0], hessian=True)
    # Cov(f''(2), f(0)) = (2² - 1) exp(-2), and Var f'' = 3.
    assert found.hessian.item() == pytest.approx(3 * math.exp(-2))
    assert found.hessian_variance.item() == pytest.approx(3 - 9 * math.exp(-4))


@pytest.mark.parametrize("draws", [0, 16])
def test_chunks_change_nothing(monkeypatch, draws):
    model, new = Kriging(*reference.runs()).fit(), torch.rand(7, 2, requires_grad=True)

    def results():
        found = model.predict(new, True, draws, hessian=True, noise=lambda x: x[:, 0])
        slope = torch.autograd.grad(found.variance.sum(), new)
        bands = found.interval(), found.gradient_interval()
        plain = model.predict(new.detach(), draws=draws).mean
        return table(found), found.hessian, slope, bands, found.log_density(new[:, 0]), plain

    expected = results()
    monkeypatch.setattr(tiles, "CPU_TILE", 32)
    monkeypatch.setattr(averaging, "KEPT_ENTRIES", 400)
    monkeypatch.setattr(averaging, "BATCH_ENTRIES", 9 * 36**2)
    assert_close(results(), expected, rtol=1e-4, atol=1e-6)
    assert model.predict(torch.empty(0, 2), True, draws).gradient.shape == (0, 2)


def test_averaging_mixes_the_models_at_each_draw():
    x, y, _ = reference.runs()
    model, new = Kriging(x, y, noise="none", nugget=1e-8).fit(), torch.rand(3, 2)
    draws, each = model.laplace().draws(32), []
    for tau in draws.tau:
        member = unfitted(x, y)
        member.kernel.lengthscale = tau.exp()
        each.append(member.predict(new))
    means, stds = (torch.stack([getattr(p, name) for p in each]) for name in ("mean", "std"))
    found = model.predict(new, draws=32)
    assert found.effective_sample_size == pytest.approx(draws.effective_size)
    assert_close(found.mean, draws.weights @ means, **CLOSE)
    assert_close(
        found.variance, draws.weights @ (stds**2 + (means - found.mean) ** 2), rtol=1e-4, atol=0
    )
    members, weights = scipy.stats.t(11, means.numpy(), stds.numpy()), draws.weights.numpy()
    assert weights @ members.cdf(found.interval(0.9)[0].numpy()) == pytest.approx(0.05, abs=1e-5)
    assert found.log_density(means[0]).exp().numpy() == pytest.approx(
        weights @ members.pdf(means[0]), 1e-4
    )


def test_quantiles_of_members_without_spread():
    mixture = Mixture(torch.ones(3, 2, 1), torch.zeros(3, 2, 1), torch.ones(3) / 3, 5)
    assert (mixture.quantile(0.975) == 1).all()


def test_samples_have_the_posteriors_moments():
    x, y, _ = reference.runs()
    model, new = unfitted(x, y), torch.tensor([[0.5, 1.2], [0.5, 1.2], x[0].tolist()])
    samples, found = model.sample(new, 20_000, seed=1), model.predict(new)
    assert torch.equal(samples, model.sample(new, 20_000, seed=1))
    assert_close(samples[:, 0], samples[:, 1], rtol=0, atol=1e-6)
    assert_close(
        (samples.mean(0), samples.var(0)), (found.mean, found.variance), rtol=0.04, atol=1e-6
    )


def test_measurement_noise_at_new_points():
    x = torch.linspace(0, 1, 40)
    bars, new = 0.01 * (4 * x).exp(), torch.tensor([0.21, 0.83])
    model = Kriging(x, (5 * x).sin() + bars * torch.randn(40), y_var=bars**2).fit()
    extra = model.predict(new, noise=True).variance - model.predict(new).variance
    assert_close(extra.sqrt(), 0.01 * (4 * new).exp(), rtol=0.02, atol=0)
    given = model.predict(new, noise=lambda p: p[:, 0] ** 2).variance
    assert_close(given - model.predict(new).variance, new**2)


def test_noise_levels_are_recovered():
    x, y, dy = reference.runs(70)
    model = Kriging(x, y + 0.05 * torch.randn(70), dy + 0.3 * torch.randn(70, 2)).fit()
    assert_close(model.noise_variance.sqrt(), torch.tensor([0.05, 0.3, 0.3]), rtol=0.25, atol=0)


def test_a_changed_kernel_is_noticed_and_the_callers_is_left_alone():
    (x, y, _), kernel = reference.runs(), K.MaternKernel(ard_num_dims=2)
    model = Kriging(x, y, kernel=kernel, noise="none", nugget=1e-8).fit()
    before, twin = model.predict(x + 0.1).mean, copy.deepcopy(model)
    model.kernel.raw_lengthscale.data[:] = unfitted(x, y).kernel.raw_lengthscale
    assert torch.equal(model.predict(x + 0.1).mean, unfitted(x, y).predict(x + 0.1).mean)
    assert torch.equal(twin.predict(x + 0.1).mean, before)
    assert not kernel.raw_lengthscale.any()


def test_ignores_the_default_device_and_dtype_and_the_grad_mode(tmp_path):
    data = reference.runs()

    def results():
        model = Kriging(*data, trend="linear").fit(1)
        model.save(tmp_path)
        found = Kriging.load(tmp_path).predict(data[0] + 0.1, True, 16, hessian=True)
        return (
            found.interval(),
            found.hessian,
            model.leave_one_out().mean,
            model.laplace().interval(),
        )

    expected = results()
    torch.set_default_dtype(torch.float32)
    for context in (torch.device("meta"), torch.no_grad(), torch.inference_mode()):
        with context:
            found = results()
        assert_close(found, expected)


@pytest.mark.parametrize("case", ["plain", "holes", "mapped", "draws", "iterative", "foreign"])
def test_means_alone_are_the_same_means(case):
    x, y, dy = reference.runs(70)
    kernel = {
        "mapped": K.MappedKernel(K.MaternKernel(), torch.sin, [[0, 1], [1, 0]]),
        "foreign": gpytorch.kernels.RBFKernel(),
    }.get(case)
    if case == "holes":
        dy[:55], dy[60, 0], y[61] = torch.nan, torch.nan, torch.nan
    solver, smooth = "iterative" if case == "iterative" else "exact", case != "foreign"
    model = Kriging(x, y, dy if smooth else None, kernel, "linear", nugget=1e-4, solver=solver)
    new, draws = torch.rand(40, 2), 8 * (case == "draws")
    asked = {"gradient": smooth, "hessian": case == "holes", "draws": draws, "weights": "equal"}
    whole = model.fit(1, check=False).predict(new, **asked)
    alone = model.predict(new, **asked, variance=False)
    for part in "mean", "gradient", "hessian":
        assert_close(getattr(alone, part), getattr(whole, part), rtol=1e-7, atol=1e-7)
    tracked = model.predict(new.requires_grad_(), variance=False).mean
    assert_close(
        *(torch.autograd.grad(m.sum(), new)[0] for m in (tracked, model.predict(new).mean))
    )
    assert alone.variance is None and alone.gradient_variance is None
    with pytest.raises(ValueError, match="variance=False"):
        alone.interval()
    with pytest.raises(ValueError, match="variance=False"):
        model.predict(new, noise=True, variance=False)
