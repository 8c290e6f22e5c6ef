"""Counts the launches and the memory traffic of a joint Matérn's forward and backward pass.

``TRITON_INTERPRET=1 python -m tests.devices.traffic`` prints them, in a few minutes.
"""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchgpd import kernels
from torchgpd.kernels.backends import fused
from torchgpd.runtime import torch_private

# These move no data, although they are not marked as views.
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view"}


@dataclass
class Cost:
    launches: int
    matrices: float


class Counter(TorchDispatchMode):
    """Each PyTorch operation is a launch, which reads its inputs and writes its outputs once."""

    launches = 0
    bytes = 0
    paused = False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        if not (self.paused or operation.is_view or name in FREE):
            self.launches += 1
            reads = () if name.startswith("new_") or name.endswith("_like") else args
            tensors = [x for x in tree_leaves((reads, result)) if isinstance(x, torch.Tensor)]
            self.bytes += sum(x.nbytes for x in tensors)
        return result


def joint_step(n, d, interpret):
    """The cost through the public kernel. Without ``interpret``, no Triton kernel really runs.

    With it, every entry that a kernel loads or stores counts, even one that a cache would hold.
    """
    from triton.runtime.interpreter import interpreter_builder as builder

    from torchgpd.kernels.backends.fused import launches

    counter = Counter()
    run = launches.run

    def counted_run(*arguments, **constants):
        counter.launches += 1
        if interpret:
            with mock.patch.object(counter, "paused", True):
                run(*arguments, **constants)

    def counting(name, mask_position):
        access = getattr(builder, name)

        def counted(*arguments, **options):
            size = arguments[0].get_element_ty().primitive_bitwidth // 8
            counter.bytes += size * int(arguments[mask_position].data.sum())
            return access(*arguments, **options)

        return mock.patch.object(builder, name, counted)

    kernel = kernels.ScaleKernel(kernels.Matern52KernelGrad(ard_num_dims=d)).double()
    x = torch.rand(n, d, dtype=torch.float64)
    gradient = x.new_empty(n * (d + 1), n * (d + 1))
    if interpret:
        gradient.normal_()
    with ExitStack() as stack:
        for context in (
            mock.patch.dict(os.environ, {fused.SWITCH: "1"}),
            mock.patch.object(fused, "_obstacle", lambda _: None),
            mock.patch.object(fused, "check", lambda *_: None),  # It is made once in a process.
            mock.patch.object(fused, "_checked", set()),
            mock.patch.object(torch_private, "is_recording", lambda: False),  # It sees the counter.
            mock.patch.object(launches, "run", counted_run),
            counting("create_masked_load", 1),
            counting("create_masked_store", 2),
            counter,
        ):
            stack.enter_context(context)
        kernel(x).to_dense().backward(gradient)
    return Cost(counter.launches, counter.bytes / gradient.nbytes)


if __name__ == "__main__":
    print("1000 × 10:", joint_step(1000, 10, interpret=False).launches, "launches")
    print("200 × 10:", joint_step(200, 10, interpret=True))
