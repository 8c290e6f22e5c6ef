"""What a mapped kernel adds to the suite that every kernel passes."""

import copy
import itertools

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.zoo import mapped, setting, three_features
from torchgpd import kernels as K
from torchgpd.models import KrigingWarning

SWAP = [[0, 1, 2], [1, 0, 2]]


def joint(kernel, *points):
    return K.GradientKernel(kernel)(*points).to_dense()


@given(seed=st.integers(0, 2**16), p=st.integers(1, 5), d=st.integers(1, 4))
def test_a_linear_map_is_the_plain_kernel_on_transformed_points(seed, p, d):
    torch.manual_seed(seed)
    matrix = torch.randn(p, d)
    x = torch.rand(5, d)
    base = setting(K.MaternKernel(ard_num_dims=p), lengthscale=1 + torch.rand(p))
    chain = torch.kron(torch.eye(5), torch.block_diag(torch.ones(1, 1), matrix))
    expected = chain.T @ joint(base, x @ matrix.T) @ chain
    assert_close(joint(K.MappedKernel(base, K.LinearMap(matrix)), x), expected)


@given(seed=st.integers(0, 2**16))
def test_an_average_over_permutations_is_an_invariant_covariance(seed):
    torch.manual_seed(seed)
    group = [(*order, 3) for order in itertools.permutations(range(3))]
    base = K.RQKernel(ard_num_dims=4) * K.LinearKernel(4) + K.RBFKernel(active_dims=[3])
    kernel = K.MappedKernel(base, torch.sin, group)
    x = torch.rand(6, 4)
    for raw in kernel.parameters():
        raw.data.normal_()
    matrix = joint(kernel, x)
    assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.trace()
    assert_close(kernel(x, x[:, [2, 0, 1, 3]]).to_dense(), kernel(x).to_dense())


def test_many_features_cost_no_square_of_their_number():
    """The features' own joint covariance would take 720 GB."""
    matrix = torch.randn(30_000, 2) / 200
    x = torch.rand(10, 2)
    kernel = K.MappedKernel(K.RBFKernel(), lambda x: x @ matrix.T)
    narrow = K.MappedKernel(K.RBFKernel(), K.LinearMap(torch.linalg.qr(matrix).R))
    assert_close(joint(kernel, x), joint(narrow, x))


def test_tying_keeps_equal_values_and_warns_of_others():
    kernel = setting(K.RBFKernel(ard_num_dims=3), lengthscale=[0.5, 2.0, 0.5])
    x = torch.rand(4, 3)
    before = joint(kernel, x)
    assert_close(joint(kernel.tie("aba"), x), before)
    assert_close(kernel.lengthscale, torch.tensor([[0.5, 2.0]]))
    with pytest.warns(KrigingWarning, match="differed within a class"):
        K.MappedKernel(kernel, torch.sin, SWAP)
    assert kernel.classes == (0, 0, 0)
    with pytest.raises(ValueError, match="a class for each input"):
        kernel.tie("ab")


@pytest.mark.parametrize(
    "feature_map, cause",
    [
        (lambda x: x - x.mean(-2, keepdim=True), "not point by point"),
        (lambda x: x.cumsum(-2), "not point by point"),
        (nn.BatchNorm1d(2).double(), "not point by point"),
        (nn.Dropout(), "not point by point"),
        (lambda x: x.sum(-1), r"into shape \(5,\)"),
        (lambda x: x.mT, r"into shape \(2, 5\)"),
        (nn.Linear(3, 2).double(), "failed on .* points of shape"),
        (lambda x: (x - 2).log(), "feature that is NaN"),
        (lambda x: (0 * x).sqrt(), "derivative that is NaN"),
        (lambda x: x + x.detach(), "detached"),
        (lambda x: x + 0.08 * x.detach() ** 2, "detached"),
        (lambda x: (1j * x).exp(), "must be real"),
        (lambda x: x.tolist(), "must return a torch tensor"),
    ],
)
def test_a_bad_map_is_named(feature_map, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        joint(K.MappedKernel(K.RBFKernel(), copy.deepcopy(feature_map)), torch.rand(5, 2))


def test_a_map_that_goes_wrong_later_is_named_too():
    kernel = K.MappedKernel(K.RBFKernel(), torch.log)
    x = torch.rand(5, 2)
    joint(kernel, x)
    with pytest.raises(ValueError, match="NaN or infinite"):
        joint(kernel, x, -x)
    kernel = K.MappedKernel(K.RBFKernel(), nn.Dropout()).eval()
    joint(kernel, x)
    with pytest.raises(ValueError, match="not point by point"):
        joint(kernel.train(), x)


def test_a_stated_jacobian_is_checked():
    class Wrong(K.LinearMap):
        def jacobian(self, x):
            return 2 * super().jacobian(x)

    with pytest.raises(ValueError, match="is not its"):
        joint(K.MappedKernel(K.RBFKernel(), Wrong([[1.0, 2.0]])), torch.rand(3, 2))


def test_a_stated_jacobian_must_keep_its_graph():
    class Detached(K.LinearMap):
        def jacobian(self, x):
            return super().jacobian(x).detach()

    with pytest.raises(ValueError, match="must itself be differentiable"):
        joint(K.MappedKernel(K.RBFKernel(), Detached([[1.0, 2.0]], learn=True)), torch.rand(3, 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("offset, scale", [(0, 1), (100, 1), (0, 1e-6), (0, 30)])
def test_a_sound_map_passes_the_checks_and_leaves_the_points_alone(dtype, offset, scale):
    for _ in range(5):
        layers = nn.ReLU(inplace=True), nn.Linear(3, 20), nn.ReLU(), nn.Linear(20, 30), nn.Tanh()
        network = nn.Sequential(*layers).float()
        x = (offset + scale * torch.randn(8, 3)).to(dtype)
        before = x.clone()
        kernel = K.MappedKernel(K.RBFKernel(), lambda x, network=network: network(x.float()))
        assert joint(kernel, x).isfinite().all()
        assert torch.equal(x, before)


def test_ties_cannot_be_undone_or_mixed_up():
    kernel = K.RBFKernel(ard_num_dims=3).tie(list(torch.tensor([0, 0, 1])))
    assert kernel.classes == (0, 0, 1)
    with pytest.raises(ValueError, match="cannot be split"):
        kernel.tie("abc")
    with pytest.raises(ValueError, match="tied classes"):
        copy.deepcopy(kernel).load_state_dict(K.RBFKernel(ard_num_dims=3).tie("abb").state_dict())


def test_an_operation_that_torch_func_does_not_know():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * ctx.saved_tensors[0].cos()

    x = torch.rand(4, 2)
    assert_close(*(joint(K.MappedKernel(K.RBFKernel(), f), x) for f in (Sine.apply, torch.sin)))


@pytest.mark.parametrize(
    "permutations, cause",
    [
        ([[1, 0, 2]], "lack the identity"),
        ([[0, 1, 2], [1, 2, 0]], "lack the composition of rows 1 and 1"),
        ([[0, 1, 2], [0, 1, 2]], "listed twice"),
        ([[0, 1, 2], [0, 0, 2]], r"permutations\[1\] is not a permutation"),
        ([[0, 1, 2], [0, 1]], "table of whole numbers"),
        ([[0, 1], [1, 0]], "of 2 features, but the map gives 3"),
    ],
)
def test_bad_permutations_are_named(permutations, cause):
    with pytest.raises(ValueError, match=cause):
        joint(K.MappedKernel(K.RBFKernel(), three_features, permutations), torch.rand(3, 2))


@pytest.mark.parametrize(
    "base, cause",
    [
        (lambda: K.RBFKernel(active_dims=[0, 2]), "split a class"),
        (K.GibbsKernel, "cannot be averaged"),
        (gpytorch.kernels.CosineKernel, "cannot be averaged"),
    ],
)
def test_a_base_that_the_permutations_would_change_is_refused(base, cause):
    with pytest.raises(ValueError, match=cause):
        K.MappedKernel(base(), three_features, SWAP)


def test_a_rough_base_has_no_gradient():
    with pytest.raises(ValueError, match="deriv|differentiable"):
        joint(K.MappedKernel(K.ExponentialKernel(), torch.sin), torch.rand(3, 2))


def test_active_dims_choose_the_maps_inputs():
    x = torch.rand(4, 3)
    plain = mapped(three_features, *SWAP)
    chosen = K.MappedKernel(plain.base_kernel, three_features, SWAP, active_dims=[2, 0])
    found = joint(chosen + K.ConstantKernel(), x).view(4, 4, 4, 4)
    expected = joint(plain + K.ConstantKernel(), x[:, [2, 0]]).view(4, 3, 4, 3)
    assert_close(found[:, [0, 3, 1]][..., [0, 3, 1]], expected)
    assert not found[:, 2].any()


def test_maps_and_ties_in_a_config():
    x = torch.rand(9, 3)
    names = ["x", "y", "t"]
    table = {
        "type": "product",
        "factors": [
            {"type": "mapped", "map": {"type": "linear", "rank": 2}, "base": "rbf"},
            {"type": "mapped", "map": "amplitude", "inputs": ["t"]},
            {"type": "periodic", "tied": [["x", "y"]]},
        ],
    }
    linear, amplitude, periodic = K.build_kernel(table, names, x).kernels
    assert linear.feature_map.matrix.shape == (2, 3)
    assert amplitude.feature_map.growth.shape == (1,)
    assert periodic.classes == (0, 0, 1)


def small_network(width=3):
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, width))


def test_a_float32_network_is_taken_whatever_the_default_dtype():
    kernel = K.MappedKernel(K.RBFKernel(), small_network())
    x = torch.rand(5, 2)
    expected = joint(kernel, x).float()
    single = K.MappedKernel(K.RBFKernel(), kernel.feature_map).float()
    assert_close(joint(single, x.float()), expected)


@pytest.mark.parametrize("made_inside", [False, True])
@pytest.mark.parametrize(
    "make", [small_network, lambda: small_network(1), lambda: K.LinearMap([[1.0, 2.0]], learn=True)]
)
def test_the_first_use_may_be_under_inference_mode(make, made_inside):
    x = torch.rand(5, 2)
    torch.manual_seed(0)
    expected = joint(K.MappedKernel(K.RBFKernel(), make()), x).detach()
    torch.manual_seed(0)
    with torch.inference_mode(made_inside):
        kernel = K.MappedKernel(K.RBFKernel(), make())
    with torch.inference_mode():
        assert_close(joint(kernel, x.clone()), expected)
        assert_close(joint(kernel.eval(), x.clone()), expected)
