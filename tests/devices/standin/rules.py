"""Where CUDA differs from a CPU: what it refuses, what the host waits for, and how it rounds."""

import torch

from tests.devices.standin import meter
from tests.devices.standin.storage import on_device

# The host needs their result, their result's size, or their error code.
_WAITING = {
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "cholesky_inverse",
    "equal",
    "masked_select",
    "nonzero",
    "unique_dim",
}
_INDEXING = {"index", "_index_put_impl_"}
# For each product that tensor cores compute, the places of its two factors.
_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1)}
_PRODUCTS |= dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_"], (1, 2))


class ContextLost(BaseException):
    """A failed assertion on a GPU ends its context, so no ``except Exception`` may recover."""


def enforce(name, args, kwargs, host_tensors, written):
    """Raise as CUDA would, and count the waits."""
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    for tensor in host_tensors:
        if any(tensor is index for index in indices):
            meter.count_wait("an index on the host")
        elif tensor.ndim or any(tensor is target for target in written):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if indices and not on_device(args[0]):
        raise RuntimeError("indices should be on the host, or on the indexed tensor's device")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a generator on the device but found 'cpu', in {name}")
    if name in _WAITING or any(index.dtype == torch.bool for index in indices):
        meter.count_wait(name)


def compute(name, operator, args, kwargs):
    """The operation, on host tensors."""
    if name == "_assert_async" and not args[0]:
        raise ContextLost("device-side assert triggered")
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args = [_as_tf32(arg) if i in _PRODUCTS[name] else arg for i, arg in enumerate(args)]
    return operator(*args, **kwargs)


def _as_tf32(factor):
    """Rounded to 10 of float32's 23 bits."""
    if factor.dtype != torch.float32:
        return factor
    bits = factor.resolve_neg().contiguous().view(torch.int32)
    return ((bits + 2**12) & -(2**13)).view(torch.float32)
