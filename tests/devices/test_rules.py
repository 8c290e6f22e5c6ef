"""The stand-in is as strict as the other tests take it to be."""

import pytest
import torch


def test_devices_do_not_mix(accelerator):
    there, here = torch.ones(3, device=accelerator), torch.ones(3)
    assert (there * here[0]).device == there.device
    for call in (
        lambda: there + here,
        lambda: torch.cat([there, here]),
        lambda: here[there.long()],
        lambda: torch.randn(3, device=accelerator, generator=torch.Generator()),
    ):
        with pytest.raises(RuntimeError, match="device"):
            call()
    with pytest.raises(TypeError):
        there.numpy()


def test_waits_and_bytes_are_counted(accelerator, measuring):
    x = torch.ones(1000, device=accelerator)
    with measuring() as usage:
        for _ in range(3):
            x.exp().view(10, 100).mul_(2)
    assert usage.peak == x.nbytes and not usage.waits
    with measuring() as usage:
        x[0].item(), x.cpu(), x[x > 0], x[[0, 1]]
    assert len(usage.waits) == 4
