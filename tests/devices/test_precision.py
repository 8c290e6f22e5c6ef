"""Allowing TF32 or autocast changes no number of ours, and we leave the settings as they were."""

from contextlib import suppress

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd import kernels as K

BACKENDS = ()  # Before PyTorch 2.9 they have no settings of their own.
if hasattr(torch.backends.mkldnn, "matmul"):
    BACKENDS = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
}
NEWER_WAYS = {
    "one backend": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}
WAYS |= NEWER_WAYS if BACKENDS else {}


def reset():
    torch.set_float32_matmul_precision("highest")
    for backend in BACKENDS:
        backend.fp32_precision = "none"


@pytest.fixture(autouse=True)
def default_settings():
    yield
    reset()


def settings():
    found = [backend.fp32_precision for backend in BACKENDS]
    with suppress(RuntimeError):  # PyTorch refuses some mixtures of its old and new settings.
        found.append(torch.get_float32_matmul_precision())
    return found


def kernel_results(device):
    x = reference.runs(150, 3)[0].to(device, torch.float32)
    kernel = K.MaternKernel(ard_num_dims=3).to(x)
    kernel.lengthscale = 0.1
    matrix = kernel(x).to_dense()
    (slopes,) = torch.autograd.grad(matrix.square().sum(), kernel.raw_lengthscale)
    with torch.no_grad():
        product = K.GradientKernel(kernel)(x).evaluate_kernel()._matmul(x.repeat(4, 1))
    return [matrix, slopes, product, kernel(x[:5]).to_dense()]


def model_results(device):
    x, y, dy = reference.runs(135)
    kernel = K.MaternKernel() + K.LinearKernel()
    model = Kriging(x.to(device), y, dy, kernel, "linear", nugget=1e-2, dtype=torch.float32)
    prediction = model.predict(x[:9] + 0.01, gradient=True)
    slopes = model.likelihood.gradient()
    return [prediction.mean, prediction.gradient_variance, model.beta, slopes]


@pytest.mark.parametrize("results", [kernel_results, model_results])
def test_tf32_changes_nothing(results, accelerator, early_tiling):
    expected = results(accelerator)
    torch.set_float32_matmul_precision("high")
    assert_close(results(accelerator), expected)


@pytest.mark.parametrize("results", [kernel_results, model_results])
def test_autocast_changes_nothing(results, early_tiling):
    expected = results("cpu")
    with torch.autocast("cpu"):
        assert_close(results("cpu"), expected)
        assert torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize("way", WAYS)
def test_the_settings_are_put_back(way):
    def after(work):
        reset()
        WAYS[way]()
        work()
        now = settings()
        torch.backends.fp32_precision = "ieee"  # What followed this setting must still do so.
        return now, settings()

    def failing():
        with pytest.raises(ValueError, match="lengthscale <= 0"):
            Kriging([-1.0, -2.0], [0.0, 1.0], kernel=K.GibbsKernel(torch.nn.Identity())).fit()

    assert after(lambda: kernel_results("cpu")) == after(failing) == after(lambda: None)
