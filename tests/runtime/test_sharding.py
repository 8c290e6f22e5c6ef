"""With mocks, which show what is asked of PyTorch and nothing of NCCL itself."""

from unittest.mock import Mock

import pytest
import torch

from torchgpd.runtime import sharding


@pytest.mark.parametrize(
    "backend, needs_gloo",
    [("nccl", True), ("cuda:nccl", True), ("gloo", False), ("cpu:gloo,cuda:nccl", False)],
)
def test_a_cpus_tensors_go_to_a_group_that_serves_them(monkeypatch, backend, needs_gloo):
    dist = Mock(get_backend=lambda: backend, get_world_size=lambda: 2, get_rank=lambda: 0)
    monkeypatch.setattr(sharding, "dist", dist)
    sharding.Ranks(torch.device("cpu")).gather(torch.ones(3))
    sharding.Ranks(torch.device("cpu")).agreed(torch.ones(3))
    group = dist.new_group.return_value if needs_gloo else None
    assert dist.all_gather.call_args.kwargs["group"] is group
    assert dist.broadcast.call_args.kwargs["group"] is group
    assert [call.kwargs["backend"] for call in dist.new_group.mock_calls] == ["gloo"] * needs_gloo
