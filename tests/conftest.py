import gc
import os
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.devices import standin
from torchgpd.kernels.backends import distance
from torchgpd.kernels.formulas import covariance

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    purpose = "run only the tests that take a device, on this one: cuda, standin, ..."
    parser.addoption("--device", help=purpose)
    parser.addoption("--slow", action="store_true", help="run the cases marked slow too")


def pytest_configure(config):
    name = config.getoption("device")
    if name == standin.NAME:
        if obstacle := standin.obstacle():
            raise pytest.UsageError(obstacle)
        standin.install()
    elif name == "cuda" and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda: PyTorch finds no CUDA device")


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("device")
    if "device" in metafunc.fixturenames:
        metafunc.parametrize("device", [chosen] if chosen else ["cpu", "cuda"], indirect=True)
    elif "accelerator" in metafunc.fixturenames:
        metafunc.parametrize("accelerator", [chosen or "cuda"], indirect=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("device"):
        items[:] = [item for item in items if {"device", "accelerator"} & {*item.fixturenames}]
    if not config.getoption("slow"):
        on_standin = config.getoption("device") == standin.NAME
        left_out = {"slow", "slow_on_standin"} if on_standin else {"slow"}
        for item in items:
            if left_out & {mark.name for mark in item.iter_markers()}:
                item.add_marker(pytest.mark.skip(reason="slow: pass --slow"))
    # The longest test goes first, or one worker would finish it alone.
    items.sort(key=lambda item: item.name != "test_the_device_tests_pass_on_the_standin")
    gc.freeze()  # Spares each later collection a walk through all that was imported.


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def available(name):
    if name == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(name)


@pytest.fixture
def device(request):
    return available(request.param)


@pytest.fixture
def accelerator(request):
    """A device other than the CPU, for tests that compare the two."""
    return available(request.param)


@pytest.fixture
def early_tiling(monkeypatch):
    """A hundred or so points go the way that thousands do."""
    for module in (covariance, distance):
        monkeypatch.setattr(module, "FEW_DIFFERENCES", 2**14)


@pytest.fixture
def data_path():
    def find(name):
        path = Path(os.environ.get("TORCHGPD_DATA", "")) / name
        if "TORCHGPD_DATA" not in os.environ or not path.exists():
            pytest.skip(f"TORCHGPD_DATA does not hold {name}")
        return path

    return find


@pytest.fixture
def data(data_path):
    def read(name):
        return np.genfromtxt(
            data_path(name), delimiter=",", names=True, dtype=None, encoding="utf8"
        )

    return read


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
