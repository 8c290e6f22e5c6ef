"""Sharing independent tasks among the ranks of ``torchrun``, whichever of them turn up.

A rank claims each task in the job's key-value store, and posts its result there. No call is
collective, so a rank that works alone, or on other data, keeps no other waiting.
"""

import hashlib
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor

from torchgpd.runtime.sharding import TIMEOUT

Task = Callable[[], Tensor]
_PIECE_BYTES = 2**22  # The store refuses a value of 8 MB.
_KEPT_BYTES = 2**28  # Beyond this, a rank withdraws its oldest results.


def share_out(tasks: Sequence[Task], *inputs: object) -> Iterator[Tensor]:
    """Each task's result, in order. ``inputs`` are the tensors and settings that decide them.

    Results that another rank computed are on the CPU.
    """
    board = _board(os.getpid()) if len(tasks) > 1 else None
    if board is None:
        yield from (task() for task in tasks)
        return
    job = _digest(inputs)
    keys = [f"{job}/{place}" for place in range(len(tasks))]
    mine = {key: board.run(key, task) for key, task in zip(keys, tasks) if board.claim(key)}
    for key, task in zip(keys, tasks):
        found = mine.pop(key) if key in mine else board.fetch(key)
        yield task() if found is None else found


def _digest(inputs: Sequence[object]) -> str:
    digest = hashlib.sha256()
    for part in inputs:
        if isinstance(part, Tensor):
            digest.update(part.detach().cpu().contiguous().numpy().tobytes())
            part = part.shape, part.dtype
        digest.update(repr(part).encode())
    return digest.hexdigest()


class _Board:
    """An empty value stands for a result that failed or was withdrawn."""

    def __init__(self, store: dist.Store) -> None:
        self.store = store
        self._posted: deque[tuple[str, int]] = deque()

    def claim(self, key: str) -> bool:
        return self.store.add(f"{key}/claims", 1) == 1

    def run(self, key: str, task: Task) -> Tensor:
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
            self.store.set(f"{key}/{piece}", encoded[start : start + _PIECE_BYTES])  # type: ignore[arg-type]
        self.store.set(f"{key}/pieces", str(len(starts)))
        self._posted.append((key, len(encoded)))
        while sum(size for _, size in self._posted) > _KEPT_BYTES:
            old, size = self._posted.popleft()
            for piece in range(-(-size // _PIECE_BYTES)):
                self.store.set(f"{old}/{piece}", "")

    def fetch(self, key: str) -> Tensor | None:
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
def _board(process: int) -> _Board | None:
    """One connection for each ``process``, as a fork cannot share its parent's."""
    launched = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    if not (launched and dist.is_available() and int(os.environ["WORLD_SIZE"]) > 1):
        return None
    store = dist.TCPStore(
        os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=TIMEOUT
    )
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return _Board(dist.PrefixStore(f"torchgpd/{attempt}", store))
