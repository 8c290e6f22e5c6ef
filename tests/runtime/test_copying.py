"""A module's copy shares nothing with it, and keeps what its own parts share."""

import torch
from torch import nn

from torchgpd.kernels import MaternKernel, RBFKernel
from torchgpd.runtime import deep_copy


def test_hooks_are_copied_and_later_ones_are_not_shared():
    original = nn.Sequential(nn.Identity(), nn.Identity())
    original[0].register_forward_hook(lambda module, inputs, output: output + 1)
    twin = deep_copy(original)
    twin[1].register_forward_hook(lambda module, inputs, output: output + 10)
    assert original(torch.zeros(())) == 1
    assert twin(torch.zeros(())) == 11


def test_ties_hold_within_the_copy():
    first, second = RBFKernel(), MaternKernel()
    second.raw_lengthscale = first.raw_lengthscale
    second.seen = first.seen = set()
    one, other = deep_copy(first + second).kernels
    assert one.raw_lengthscale is other.raw_lengthscale is not first.raw_lengthscale
    assert one.seen is other.seen is not first.seen
