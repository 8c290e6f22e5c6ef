"""``compile_profile``. The graphs are traced, but run as they are, as generating code is slow."""

import pickle

import pytest
import torch

from tests.zoo import CASES
from torchgpd import Kriging
from torchgpd.kernels import GradientKernel, MaternKernel
from torchgpd.kernels.backends import tiled


@pytest.fixture
def graphs(monkeypatch):
    monkeypatch.setenv("TORCHGPD_COMPILED", "0")  # It is the torch path that is compiled.
    found = []

    def record(graph, inputs):
        found.append(graph)
        return graph.forward

    torch.compiler.reset()
    with torch.compiler.set_stance(force_backend=record):
        yield found
    torch.compiler.reset()


def values_and_gradients(kernel, x):
    matrix = kernel(x).to_dense()
    weights = torch.linspace(-1, 2, matrix.numel()).view_as(matrix)
    return matrix, *torch.autograd.grad(matrix, list(kernel.parameters()), weights)


@pytest.mark.parametrize(
    ("name", "joint"), [("rbf", False), ("gamma", False), ("rq", False), ("matern2.5", True)]
)
def test_results_are_unchanged(graphs, name, joint):
    x = torch.rand(200, 2)
    kernels = CASES[name].make().compile_profile(), CASES[name].make()
    found, expected = (values_and_gradients(GradientKernel(k) if joint else k, x) for k in kernels)
    assert graphs
    torch.testing.assert_close(found, expected)


def test_small_matrices_are_not_compiled_and_large_ones_share_a_graph(graphs):
    kernel = MaternKernel().compile_profile()
    for n, count in ((50, 0), (200, 1), (230, 1), (700, 1)):
        kernel(torch.rand(n, 2)).to_dense()
        assert len(graphs) == count


def test_kernels_of_one_class_keep_their_own_settings(graphs):
    x = torch.rand(200, 2)
    for nu in (1.5, 2.5):
        found = MaternKernel(nu).compile_profile()(x).to_dense()
        torch.testing.assert_close(found, MaternKernel(nu)(x).to_dense())


def test_a_model_saves_and_pickles(graphs, monkeypatch, tmp_path):
    monkeypatch.setattr(tiled, "_MIN_FUSED_ENTRIES", 16)
    x = torch.rand(12, 2)
    new = torch.rand(4, 2)
    model = Kriging(x, (3 * x).sin().sum(1), kernel=MaternKernel().compile_profile()).fit(starts=1)
    expected = model.predict(new).mean
    assert graphs
    model.save(tmp_path / "model")
    for copy in (Kriging.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(copy.predict(new).mean, expected)
