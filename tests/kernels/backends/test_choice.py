"""Which back end takes which work."""

import pytest
import torch

from torchgpd.kernels import backends
from torchgpd.kernels.backends import compiled, tiled
from torchgpd.kernels.backends.interface import GAUSSIAN, Family, Request

RBF = Family(GAUSSIAN)


@pytest.mark.parametrize(
    "n, family, height, width, vectors, expected",
    [
        (40, RBF, 1, 1, 1, (compiled, compiled)),
        (40, RBF, 3, 3, 17, (compiled, tiled)),
        (40, RBF, 3, 1, 1, (compiled, compiled)),
        (40, RBF, 1, 3, 1, (compiled, compiled)),
        (4, RBF, 3, 3, 1, (tiled, tiled)),
        (40, None, 1, 1, 1, (tiled, None)),
        (40, None, 2, 2, 1, (None, None)),
    ],
)
def test_the_choice_for_a_matrix_and_for_a_product(n, family, height, width, vectors, expected):
    x = torch.rand(n, 2)
    all_partials = height == width == 3
    request = Request((x, x, torch.ones(1, 2)), family, height, width, all_partials)
    chosen = (
        backends.for_matrix(request),
        backends.for_matmul(request, torch.ones(n, width, vectors)),
    )
    assert chosen == expected
