"""Registers the device with PyTorch, and gives it each operation that the CPU has."""

import contextlib
from functools import cached_property, partial

import torch
from torch.utils import backend_registration

from tests.devices.standin import NAME, meter

MEMORY = 16 * 10**9
_VIEWS = {"view", "as_strided", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_LIBRARY = torch.library.Library("aten", "IMPL")


class Module(backend_registration._DummyBackendModule):
    """What ``torch.cuda`` is to CUDA."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16]

    def device(self, device):
        return contextlib.nullcontext()

    def mem_get_info(self, device=None):
        return MEMORY - meter.live, MEMORY

    def memory_allocated(self, device=None):
        return meter.live

    memory_reserved = memory_allocated


# The name has to exist before the modules below make a torch.device of it.
backend_registration._setup_privateuseone_for_python_backend(NAME, Module())

from tests.devices.standin import rules, storage  # noqa: E402


class Forwarded:
    """Runs an operator on the host views of its arguments."""

    def __init__(self, name, operator):
        self.name, self.operator = name, operator

    @cached_property
    def outputs(self):
        """The place and the name of each argument that is written to."""
        arguments = enumerate(self.operator._schema.arguments)
        return [(i, a.name) for i, a in arguments if a.alias_info and a.alias_info.is_write]

    @cached_property
    def tensor_places(self):
        arguments = enumerate(self.operator._schema.arguments)
        return [i for i, a in arguments if str(a.type) == "Tensor" and not a.kwarg_only]

    def __call__(self, *args, **kwargs):
        pairs = []
        host_args = _lower(args, pairs)
        host_kwargs = {key: _lower(value, pairs) for key, value in kwargs.items()}
        written = [args[i] if i < len(args) else kwargs[key] for i, key in self.outputs]
        rules.enforce(self.name, args, kwargs, [t for t, view in pairs if t is view], written)
        operator = self.operator
        for place in self.tensor_places:
            # A number that PyTorch had wrapped as a tensor arrives bare: another overload's job.
            if isinstance(args[place], int | float):
                operator = self.operator.overloadpacket
        result = rules.compute(self.name, operator, host_args, host_kwargs)
        originals = {id(view): t for t, view in pairs if any(t is target for target in written)}
        for tensor, view in pairs:
            if id(view) in originals:
                storage.follow(tensor, view)
        return _lift(result, originals)


def _lower(value, pairs):
    """``value`` on the host. ``pairs`` gets each tensor in it, with what stands for it there."""
    if isinstance(value, torch.Tensor):
        pairs.append((value, value if value.is_cpu else storage.host_view(value)))
        return pairs[-1][1]
    if type(value) in (list, tuple):
        return [_lower(item, pairs) for item in value]
    return storage.HOST if type(value) is torch.device else value


def _lift(result, originals):
    if isinstance(result, list | tuple):
        lifted = [_lift(item, originals) for item in result]
        return lifted if isinstance(result, list) else tuple(lifted)
    if not isinstance(result, torch.Tensor):
        return result
    return originals[id(result)] if id(result) in originals else storage.device_view(result)


def _copy(source, target, non_blocking=False):
    if storage.on_device(source) != storage.on_device(target) and source.numel():
        meter.count_wait("a copy to the device" if source.is_cpu else "a copy to the host")
    into, read = (storage.host_view(t) if storage.on_device(t) else t for t in (target, source))
    into.copy_(read)
    return target


def _set(tensor, source, *where):
    if isinstance(source, torch.Tensor):
        source, where = source.untyped_storage(), where or storage.layout(source)
    return storage.place(tensor, source, *where)


def _deepcopy(tensor, memo, original=torch.Tensor.__deepcopy__):
    """PyTorch's would allocate a bare storage, which a backend in Python cannot."""
    if not (storage.on_device(tensor) and tensor.is_leaf):
        return original(tensor, memo)
    return memo.setdefault(id(tensor), tensor.detach().clone().requires_grad_(tensor.requires_grad))


def _kernel(name, operator):
    if name in _VIEWS or name == "is_set_to":
        return partial(operator.redispatch, storage.CPU_KERNELS)
    special = {"set_": _set, "_efficientzerotensor": torch.ops.aten.zeros}
    return special.get(name) or Forwarded(name, operator)


def register():
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, rest = full_name.partition("::")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU"):
            name, _, overload = rest.partition(".")
            operator = getattr(getattr(torch.ops.aten, name), overload or "default")
            _LIBRARY.impl(operator, _kernel(name, operator), "PrivateUse1")
    _LIBRARY.impl("_copy_from", _copy, "PrivateUse1")
    torch.Tensor.__deepcopy__ = _deepcopy
    torch.autograd.set_multithreading_enabled(False)  # Its thread would outlive the interpreter.
