"""Two views of the same bytes: a tensor on the device, and one on the host."""

import torch

from tests.devices.standin import NAME, meter

HOST = torch.device("cpu")
DEVICE = torch.device(NAME, 0)
# The CPU's kernels for views touch no bytes, so they serve any device.
CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset


def on_device(value):
    return isinstance(value, torch.Tensor) and not value.is_cpu


def layout(tensor):
    return tensor.storage_offset(), tensor.shape, tensor.stride()


def place(tensor, storage, *where):
    return _SET._handle.redispatch_boxed(CPU_KERNELS, tensor, storage, *where)


class Block:
    """The host memory behind a storage, counted for as long as that storage keeps it."""

    def __init__(self, host):
        self.host, self.size = host, host.nbytes()
        meter.count_bytes(self.size)

    def __del__(self, count_bytes=meter.count_bytes):
        count_bytes(-self.size)


def host_view(tensor):
    if tensor._is_zerotensor():
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=HOST)
    owner = tensor.untyped_storage().block.host
    view = torch.empty(0, dtype=tensor.dtype, device=HOST).set_(owner, *layout(tensor))
    if tensor.is_neg():
        torch._C._set_neg(view, True)
    return view


def device_view(host):
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    return place(tensor, _device_storage(host.untyped_storage()), *layout(host))


def follow(tensor, host):
    """Update ``tensor`` after an operation that may have resized its ``host`` view."""
    storage, owner = tensor.untyped_storage(), host.untyped_storage()
    if (storage.data_ptr(), storage.nbytes()) != (owner.data_ptr(), owner.nbytes()):
        place(tensor, _device_storage(owner), *layout(host))
    elif layout(tensor) != layout(host):
        place(tensor, storage, *layout(host))


def _device_storage(owner):
    block = Block(owner)
    storage = torch._C._construct_storage_from_data_pointer(owner.data_ptr(), DEVICE, block.size)
    storage.block = block
    return storage
