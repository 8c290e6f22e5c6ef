"""Running loops that release the GIL on as many threads as PyTorch may use.

The threads sleep when idle, so they take no time from PyTorch's own.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial

import torch


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each ``process``, as a fork has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchgpd")


def together(tasks: Sequence[Callable[[], None]]) -> Callable[[], None]:
    """A function that does all the tasks."""
    return tasks[0] if len(tasks) == 1 else partial(_run_all, tasks)


def _run_all(tasks: Sequence[Callable[[], None]]) -> None:
    """Each thread, the caller's too, takes the next task until none is left."""
    waiting, helpers = list(tasks), []

    def work() -> None:
        while True:
            try:
                task = waiting.pop()
            except IndexError:
                return
            task()

    try:
        with suppress(RuntimeError):  # No thread can start while the interpreter shuts down.
            for _ in range(min(torch.get_num_threads(), len(tasks)) - 1):
                helpers.append(_pool(os.getpid()).submit(work))
        work()
    finally:  # After an interrupt too, no thread may go on writing.
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
