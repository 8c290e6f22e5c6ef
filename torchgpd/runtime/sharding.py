"""Sharing the rows of a product among the processes of ``torch.distributed``."""

import atexit
import datetime
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from linear_operator.operators import LinearOperator
from torch import Tensor

# How long to wait for a rank that is alive but silent. A dead one is noticed at once on gloo.
TIMEOUT = datetime.timedelta(minutes=10)


class Ranks:
    """The default process group, started here under ``torchrun``; or this process alone."""

    def __init__(self, device: torch.device, alone: bool = False) -> None:
        self.rank, self.count = 0, 1
        if alone or not dist.is_available():
            return
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
        if launched and not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=TIMEOUT)
            atexit.register(_leave)
        if dist.is_initialized():
            self.rank, self.count = dist.get_rank(), dist.get_world_size()

    def gather(self, part: Tensor) -> list[Tensor]:
        """Every rank's ``part``; they have one shape."""
        if self.count == 1:
            return [part]
        sent = _sendable(part)
        parts = sent.new_empty(self.count, *part.shape)
        with _reporting():
            dist.all_gather(list(parts), sent)
        return list(parts.to(part.device))

    def agreed(self, value: Tensor) -> Tensor:
        """The first rank's ``value``, so that rounding cannot send the ranks different ways."""
        if self.count == 1:
            return value
        sent = _sendable(value)
        with _reporting():
            dist.broadcast(sent, 0)
        return sent.to(value.device)

    def require_equal(self, fingerprint: Tensor, what: str) -> None:
        first, *rest = self.gather(fingerprint)
        if not all(torch.allclose(first, other, rtol=1e-6, atol=0) for other in rest):
            raise ValueError(f"The ranks hold different {what}; each must have all of the same.")

    def matmul(self, operator: LinearOperator, vectors: Tensor, block: int) -> Tensor:
        """``operator @ vectors``, of which each rank computes some whole blocks of rows."""
        if self.count == 1:
            return operator @ vectors
        rows = operator.shape[-2]
        share = block * -(-rows // (block * self.count))
        start, stop = min(self.rank * share, rows), min((self.rank + 1) * share, rows)
        mine = vectors.new_zeros(share, vectors.shape[-1])
        if start < stop:
            mine[: stop - start] = operator[start:stop] @ vectors
        return torch.cat(self.gather(mine))[:rows]


def _sendable(tensor: Tensor) -> Tensor:
    """A contiguous copy, where the group can reach it: gloo works through the host."""
    device = torch.device("cpu") if dist.get_backend() == "gloo" else tensor.device
    return tensor.to(device, copy=True, memory_format=torch.contiguous_format)


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(f"Another rank has died or stopped answering: {error}") from error


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
