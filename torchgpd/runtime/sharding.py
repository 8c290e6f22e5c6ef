"""Sharing work among the processes, or ranks, of ``torchrun``.

:class:`Ranks` shares the rows of a product, by collective calls that every rank must make.
:func:`share_out` shares independent tasks among whichever ranks turn up.
"""

import atexit
import datetime
import hashlib
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from weakref import WeakKeyDictionary

import safetensors.torch
import torch
import torch.distributed as dist
from linear_operator.operators import LinearOperator
from torch import Tensor

# How long to wait for a rank that is alive but silent. A dead one is noticed at once on gloo.
TIMEOUT = datetime.timedelta(minutes=10)
# Results are posted in pieces, as the job's store refuses a value of 8 MB.
_PIECE_BYTES = 2**22
# Beyond this, a rank withdraws its oldest results, so that the store does not grow without end.
_MAX_POSTED_BYTES = 2**28
# The back ends that can send a CPU's tensors. NCCL cannot.
_HOST_BACKENDS = "gloo", "mpi", "ucc"

Task = Callable[[], Tensor]

# For a default group that has none of those back ends, a gloo group of the same ranks.
_host_groups: "WeakKeyDictionary[object, dist.ProcessGroup]" = WeakKeyDictionary()


class Ranks:
    """The default process group, started here under ``torchrun``; or this process alone."""

    def __init__(self, device: torch.device, alone: bool = False) -> None:
        self.rank = 0
        self.count = 1
        if alone or not dist.is_available():
            return
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
        if launched and not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=TIMEOUT)
            atexit.register(_leave_process_group)
        if dist.is_initialized():
            self.rank = dist.get_rank()
            self.count = dist.get_world_size()

    def gather(self, part: Tensor) -> list[Tensor]:
        """Every rank's ``part``; they have one shape."""
        if self.count == 1:
            return [part]
        sent = _sendable(part)
        parts = sent.new_empty(self.count, *part.shape)
        with _reporting_lost_ranks():
            dist.all_gather(list(parts), sent, group=_group_for(sent))
        return list(parts.to(part.device))

    def totals(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Each part's sum over the ranks, in one exchange, and with the same bits on each."""
        if self.count == 1:
            return list(parts)
        joined = torch.stack(self.gather(torch.cat([part.flatten() for part in parts]))).sum(0)
        pieces = joined.split([part.numel() for part in parts])
        return [piece.view_as(part) for piece, part in zip(pieces, parts)]

    def agreed(self, value: Tensor) -> Tensor:
        """The first rank's ``value``, so that rounding cannot send the ranks different ways."""
        if self.count == 1:
            return value
        sent = _sendable(value)
        with _reporting_lost_ranks():
            dist.broadcast(sent, 0, group=_group_for(sent))
        return sent.to(value.device)

    def require_equal(self, fingerprint: Tensor, what: str) -> None:
        """Raise unless every rank has this ``fingerprint`` of its data, up to rounding."""
        first, *rest = self.gather(fingerprint)
        if not all(torch.allclose(first, other, rtol=1e-6, atol=0) for other in rest):
            raise ValueError(f"The ranks hold different {what}; each must have all of the same.")

    def matmul(self, operator: LinearOperator, vectors: Tensor, block: int) -> Tensor:
        """``operator @ vectors``, of which each rank computes some whole blocks of rows."""
        if self.count == 1:
            return operator @ vectors
        rows = operator.shape[-2]
        share = block * math.ceil(rows / (block * self.count))
        start = min(self.rank * share, rows)
        stop = min(start + share, rows)
        mine = vectors.new_zeros(share, vectors.shape[-1])
        if start < stop:
            mine[: stop - start] = operator[start:stop] @ vectors
        return torch.cat(self.gather(mine))[:rows]


def _sendable(tensor: Tensor) -> Tensor:
    """A contiguous copy, where the group can reach it: gloo works through the host."""
    device = torch.device("cpu") if dist.get_backend() == "gloo" else tensor.device
    return tensor.to(device, copy=True, memory_format=torch.contiguous_format)


def _group_for(sent: Tensor) -> "dist.ProcessGroup | None":
    """A group that can send this tensor; None for the default one."""
    backend = dist.get_backend()  # One name, or a list such as "cpu:gloo,cuda:nccl".
    if sent.device.type != "cpu" or any(name in backend for name in _HOST_BACKENDS):
        return None
    world = dist.group.WORLD
    if world not in _host_groups:  # Every rank gets here together, as new_group requires.
        _host_groups[world] = dist.new_group(backend="gloo", timeout=TIMEOUT)
    return _host_groups[world]


@contextmanager
def _reporting_lost_ranks() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(f"Another rank has died or stopped answering: {error}") from error


def _leave_process_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def share_out(tasks: Sequence[Task], *inputs: object) -> Iterator[Tensor]:
    """Each task's result, in order. ``inputs`` are the tensors and settings that decide them.

    A rank claims each task in the job's key-value store, and posts its result there. No call is
    collective, so a rank that works alone, or on other data, keeps no other waiting. Results that
    another rank computed are on the CPU.
    """
    store = _result_store(os.getpid()) if len(tasks) > 1 else None
    if store is None:
        yield from (task() for task in tasks)
        return
    job = _digest(inputs)
    keys = [f"{job}/{place}" for place in range(len(tasks))]
    own_results = {}
    for key, task in zip(keys, tasks):
        if store.claim(key):
            own_results[key] = store.run(key, task)
    for key, task in zip(keys, tasks):
        result = own_results.pop(key) if key in own_results else store.fetch(key)
        yield task() if result is None else result


def can_share_out() -> bool:
    """Whether other ranks may take on some of the tasks of :func:`share_out`."""
    return _result_store(os.getpid()) is not None


def _digest(inputs: Sequence[object]) -> str:
    digest = hashlib.sha256()
    for part in inputs:
        if isinstance(part, Tensor):
            digest.update(part.detach().cpu().contiguous().numpy().tobytes())
            part = part.shape, part.dtype
        digest.update(repr(part).encode())
    return digest.hexdigest()


class _ResultStore:
    """Tasks' results, in the job's store. An empty value is one that failed or was withdrawn."""

    def __init__(self, store: dist.Store) -> None:
        self.store = store
        self._posted: deque[tuple[str, int]] = deque()  # Each key and its bytes, oldest first.

    def claim(self, key: str) -> bool:
        """Whether this rank is the first to ask for the task."""
        return self.store.add(f"{key}/claims", 1) == 1

    def run(self, key: str, task: Task) -> Tensor:
        """Do the task, and post its result."""
        encoded = b""
        try:
            result = task()
            encoded = safetensors.torch.save({"result": result.cpu().contiguous()})
            return result
        finally:  # Even after an error, or the others would wait for it.
            self._post(key, encoded)

    def _post(self, key: str, encoded: bytes) -> None:
        starts = range(0, len(encoded), _PIECE_BYTES)
        for piece, start in enumerate(starts):
            data = encoded[start : start + _PIECE_BYTES]
            self.store.set(f"{key}/{piece}", data)  # type: ignore[arg-type]
        self.store.set(f"{key}/pieces", str(len(starts)))
        self._posted.append((key, len(encoded)))
        while sum(size for _, size in self._posted) > _MAX_POSTED_BYTES:
            oldest, size = self._posted.popleft()
            for piece in range(math.ceil(size / _PIECE_BYTES)):
                self.store.set(f"{oldest}/{piece}", "")

    def fetch(self, key: str) -> Tensor | None:
        """Wait for another rank's result. None if this rank must compute it after all."""
        try:
            count = int(self.store.get(f"{key}/pieces"))
            pieces = [self.store.get(f"{key}/{piece}") for piece in range(count)]
        except dist.DistStoreError:  # The rank that claimed it has fallen silent.
            return None
        if not (pieces and all(pieces)):
            return None
        with torch.device("cpu"):
            return safetensors.torch.load(b"".join(pieces))["result"]


@cache
def _result_store(process: int) -> _ResultStore | None:
    """None outside ``torchrun``. One for each ``process``, as a fork cannot share a connection."""
    launched = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    if not (launched and dist.is_available() and int(os.environ["WORLD_SIZE"]) > 1):
        return None
    store = dist.TCPStore(
        os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=TIMEOUT
    )
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return _ResultStore(dist.PrefixStore(f"torchgpd/{attempt}", store))
