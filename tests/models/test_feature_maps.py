"""Mapped kernels in whole models."""

import importlib.util
from pathlib import Path

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from pytest import approx
from torch.testing import assert_close

from tests import reference
from tests.marks import slow
from tests.zoo import mapped, setting, three_features
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.bo import KrigingModel
from torchgpd.models import KrigingWarning
from torchgpd.storage.file import read_file

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def example(name):
    path = Path(__file__).parents[2] / "scripts" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def runs(function, n, d):
    x = torch.rand(n, d)
    dy, y = torch.func.vmap(torch.func.grad_and_value(function))(x)
    return x, y, dy


def error(model, x, y, dy=None):
    return ((model.predict(x).mean - y).square().mean().sqrt() / y.std()).item()


def ridge(x):
    return (2 * x @ torch.tensor([1.0, -2.0, 0.5, 1.5])).sin() + 0.01 * x.square().sum()


@pytest.mark.parametrize("rank", [1, slow(None)])
@pytest.mark.parametrize(
    "units", [slow(1.0), torch.tensor([1e-3, 1, 1e4, 10], dtype=torch.float64)]
)
def test_a_learnt_linear_map_finds_a_ridge_in_any_units(rank, units):
    (x, y, dy), (new, truth, _) = runs(ridge, 15, 4), runs(ridge, 100, 4)
    data = x * units, y, dy / units
    linear = K.LinearMap.for_data(x * units, rank=rank)
    model = Kriging(*data, K.MappedKernel(K.MaternKernel(), linear)).fit()
    assert error(model, new * units, truth) < 0.5 * error(Kriging(*data).fit(), new * units, truth)


def test_an_amplitude_grows_where_the_function_does(tmp_path):
    x, y, dy = runs(lambda x: ((4 * x).exp() * (25 * x).sin()).sum(), 25, 1)
    Kriging(x, y, dy, K.Amplitude(x).times(K.MaternKernel())).fit().save(tmp_path)
    found = Kriging.load(tmp_path).kernel.kernels[0].feature_map.growth.item()
    assert found == approx(4 * (x.max() - x.min()).item() / 2, rel=0.3)


@pytest.mark.slow
def test_a_saved_linear_map_can_be_refitted_in_folds(tmp_path):
    x, y, dy = runs(ridge, 12, 4)
    kernel = K.MappedKernel(K.RBFKernel(), K.LinearMap.for_data(x, dy, rank=1))
    model = Kriging(x, y, dy, kernel).fit()
    model.save(tmp_path)
    assert read_file(tmp_path)[0]["format"] == 2
    assert Kriging.load(tmp_path).cross_validate(3).rmse == approx(model.cross_validate(3).rmse)
    Kriging(x, y).save(tmp_path)
    assert read_file(tmp_path)[0]["format"] == 1


def test_a_fixed_map_is_not_evaluated_at_each_step():
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return three_features(x)

    model = Kriging(*reference.runs(20), mapped(counted))
    sizes.clear()
    model.fit(check=False)
    assert model.report.evaluations > 15
    assert sizes.count(20) <= 2  # Its ranges; its features and Jacobians.


def three_in_a_row(x):
    """The gaps between three beads, which do not change when all three move along."""
    return x.diff()


def springs(gaps):
    return (3 * gaps[0]).sin() + gaps[0] * gaps[1] ** 2


def noisy_beads(n=25):
    x, y, dy = runs(lambda x: springs(three_in_a_row(x)), n, 3)
    noise = 0.05 * torch.randn(n, 3)
    return x, y, dy + noise - noise.mean(1, keepdim=True)


def beads_kernel():
    return K.MappedKernel(setting(K.RBFKernel(), lengthscale=0.8), three_in_a_row)


def test_rigid_motions_leave_the_likelihood_as_it_is_without_them():
    """The reference sees the beads in orthonormal coordinates that lack the common shift."""
    x, y, dy = noisy_beads()
    axes, options = torch.linalg.svd(torch.ones(1, 3)).Vh[1:], {"y_var": 1e-4, "dy_var": 0.05**2}
    reduced = K.MappedKernel(beads_kernel().base_kernel, K.LinearMap(axes.diff().T))
    whole = Kriging(x, y, dy, beads_kernel(), variance=2.0, nugget=1e-14, **options)
    part = Kriging(x @ axes.T, y, dy @ axes.T, reduced, variance=2.0, nugget=1e-14, **options)
    assert_close(whole.log_likelihood(), part.log_likelihood())


@pytest.mark.parametrize("extra", [slow(None), "trend", slow("term")])
def test_rigid_motions_do_not_shrink_the_noise(extra):
    """Counted as exact zeros, they would take it down by a fifth."""
    kernel = beads_kernel() + K.LinearKernel() if extra == "term" else beads_kernel()
    model = Kriging(*noisy_beads(150), kernel, "linear" if extra == "trend" else "constant").fit()
    assert model.noise_variance[1:].mean().sqrt().item() == approx(0.05, rel=0.08)


def test_every_use_of_a_model_with_blind_directions(tmp_path):
    x, y, dy = noisy_beads()
    dy[3], dy[4, 1], y[5] = torch.nan, torch.nan, torch.nan
    options = {"y_var": 1e-4, "dy_var": 0.05**2, "variance": 2.0, "nugget": 1e-10}
    model, new = Kriging(x, y, dy, beads_kernel(), **options), torch.rand(4, 3)
    expected = model.predict(new, gradient=True)
    assert expected.gradient.sum(1).abs().max() < 1e-10

    model.save(tmp_path)
    fewer = Kriging(x[:-1], y[:-1], dy[:-1], beads_kernel(), **options)
    for other in (
        Kriging.load(tmp_path, feature_map=three_in_a_row),
        fewer.condition(x[-1:], y[-1:], dy[-1:], y_var=1e-4, dy_var=0.05**2),
        Kriging(x, y, dy, beads_kernel(), solver="iterative", **options),
    ):
        found = other.predict(new, gradient=True)
        assert_close(found.gradient, expected.gradient, rtol=0, atol=1e-3)
    left_out, alone = model.leave_one_out(), fewer.predict(x[-1:], gradient=True)
    assert_close(left_out.mean[-1:], alone.mean)
    assert_close(left_out.gradient[-1:], alone.gradient)
    assert model.fit().predict(new, gradient=True, draws=20).gradient_variance.isfinite().all()


def test_gradients_that_the_map_cannot_see_draw_a_warning():
    x, y, dy = noisy_beads()
    with pytest.warns(KrigingWarning) as caught:
        Kriging(x, y, dy + 3, beads_kernel()).fit()
    assert any("feature map cannot see" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_period_is_found_from_a_cycle_and_a_half(seed):
    torch.manual_seed(seed)
    x, y, dy = runs(lambda x: (3 * torch.pi * x).sin().exp().sum(), 20, 1)
    model = Kriging(x, y + 0.02 * torch.randn(20), dy, K.PeriodicKernel()).fit()
    assert model.kernel.period_length.item() == approx(2 / 3, rel=0.01)


def test_botorch_optimises_over_a_mapped_kernel():
    x, y, dy = reference.runs(10)
    ours = KrigingModel(x, y[:, None], dy, kernel=mapped(three_features)).fit()
    theirs = SingleTaskGP(x, y[:, None], covar_module=mapped(three_features))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    for model in ours, theirs:
        improvement = LogExpectedImprovement(model, y.max())
        _, best = optimize_acqf(improvement, torch.tensor([[0.0, 0], [1, 1]]), 1, 2, 32)
        assert best >= improvement(torch.rand(20, 1, 2)).max() - 1e-6


@pytest.mark.slow
def test_the_deep_kernel_example_beats_the_plain_kernel(capsys):
    example("deep_kernel").main(["--steps", "60"])
    plain, deep = (float(line.split()[2]) for line in capsys.readouterr().out.splitlines())
    assert deep < plain / 2


def test_a_molecules_predictions_keep_its_symmetries(data_path):
    molecule = example("molecule")
    elements, train, test = molecule.read(data_path("rmd17_ethanol.npz"), 12)
    renumberings = list(molecule.automorphisms(elements, molecule.bonds(elements, train.positions)))
    model = molecule.model_of(elements, train)
    assert (len(renumberings), len(model.data)) == (12, 12 * (1 + 27 - 6))
    atoms, turn = test.positions[:3].view(3, 9, 3), torch.linalg.qr(torch.randn(3, 3)).Q
    expected = model.predict(atoms.flatten(1), gradient=True)
    for order in map(list, renumberings[1::5]):
        found = model.predict((atoms[:, order] @ turn + 5).flatten(1), gradient=True)
        assert_close(found.mean, expected.mean, rtol=0, atol=1e-7)
        assert_close(found.variance, expected.variance, rtol=1e-7, atol=0)
        forces = expected.gradient.view(3, 9, 3)[:, order] @ turn
        assert_close(found.gradient.view(3, 9, 3), forces, rtol=0, atol=1e-6)
