"""The default search finds the best of several maxima."""

import gpytorch
import pytest
import torch
from pytest import approx

from tests.marks import slow
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.fitting import quick_search
from torchgpd.runtime.lapack import is_bundled_with_scipy

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


@pytest.mark.parametrize("seed", range(10))
def test_exact_values_with_noisy_gradients(seed):
    torch.manual_seed(seed)
    x = torch.rand(40, 2)
    model = Kriging(x, (3 * x).sin().sum(1), 3 * (3 * x).cos() + 0.5 * torch.randn(40, 2)).fit()
    assert model.noise_variance[1:].sqrt().tolist() == approx([0.5, 0.5], abs=0.12)
    assert model.noise_variance[0].sqrt() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_gradient_noise_that_a_subset_takes_for_structure(seed):
    torch.manual_seed(seed)
    x = torch.rand(100, 6)
    y = (-9 * (x - 0.5).square().mean(1)).exp()
    dy = -3 * (x - 0.5) * y[:, None] + 0.2 * torch.randn(100, 6)
    model = Kriging(x, y, dy, kernel=K.MaternKernel(1.5, ard_num_dims=6)).fit(check=False)
    assert model.noise_variance[1:].sqrt().tolist() == approx([0.2] * 6, abs=0.04)


def test_noisy_values_with_exact_gradients():
    x = torch.rand(40, 2)
    model = Kriging(x, (3 * x).sin().sum(1) + 0.1 * torch.randn(40), 3 * (3 * x).cos()).fit()
    assert model.noise_variance[0].sqrt() == approx(0.1, abs=0.03)
    assert model.noise_variance[1].sqrt() < 0.01


def test_the_higher_of_the_dace_datas_peaks(data):
    table = torch.tensor(data("dace_data1.csv").tolist())
    options = {"method": "ml", "prior": None, "noise": "none"}
    model = Kriging(table[:, :2], table[:, 2], kernel=K.RBFKernel(ard_num_dims=2), **options).fit()
    assert model.log_likelihood().item() == approx(-47.37, abs=0.01)


@pytest.mark.parametrize("period", [slow(12), slow(365), 0.003])
@pytest.mark.parametrize("regular", [False, True])
def test_a_period_is_found_in_any_units(period, regular):
    x = 6 * period * (torch.linspace(0, 1, 70) if regular else torch.rand(70)) + 1000 * period
    angle = 2 * torch.pi * x / period
    y = angle.sin() + 1.2 * (2 * angle).cos() + 0.05 * torch.randn(70)
    periodic = Kriging(x, y, kernel=gpytorch.kernels.PeriodicKernel()).fit().kernel
    assert periodic.period_length.item() == approx(period, rel=0.01)
    ours = Kriging(x, y, kernel=K.PeriodicKernel()).fit().kernel
    assert ours.period_length.item() == approx(period, rel=0.01)
    mixture = Kriging(x, y, kernel=gpytorch.kernels.SpectralMixtureKernel(2)).fit().kernel
    assert sorted((period * mixture.mixture_means).flatten().tolist()) == approx([1, 2], rel=0.02)


def test_without_a_climb_the_quick_search_needs_only_values():
    class Parabola:
        def values(self, taus):
            return -taus.square().sum(1)

    best = quick_search(Parabola(), torch.tensor([[3.0], [-1.0], [1.0], [2.0]]))
    assert (best.tau.tolist(), best.value, best.evaluations) == ([-1.0], -1.0, 4)


@pytest.mark.parametrize(
    "library, bundled",
    [
        ("/env/site-packages/scipy.libs/libscipy_openblas.so", True),
        ("/env/site-packages/numpy/.dylibs/libopenblas.dylib", True),
        ("/home/scipy-env/site-packages/torch/lib/libgomp.so.1", False),
        ("/opt/numpy/envs/a/lib/libmkl_rt.so", False),
    ],
)
def test_only_scipys_own_threads_are_held_back(library, bundled):
    assert is_bundled_with_scipy(library) == bundled
