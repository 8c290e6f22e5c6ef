"""A second device for any PyTorch: its bytes are host memory, and its rules are CUDA's.

It refuses what CUDA refuses, rounds as TF32 does, and counts host waits and live bytes. It says
nothing of speed, cuSOLVER, streams or NCCL. Installing it cannot be undone, so it needs a process
of its own: ``pytest --device standin``.
"""

import functools

NAME = "standin"
# PyTorch's experimental means of writing a backend in Python.
HOOKS = (
    "utils.backend_registration._setup_privateuseone_for_python_backend",
    "utils.backend_registration._DummyBackendModule",
    "_C._acc.create_empty_tensor",
    "_C._construct_storage_from_data_pointer",
    "_C._dispatch_get_all_op_names",
    "_C._dispatch_has_kernel_for_dispatch_key",
    "_C._set_neg",
)


def obstacle():
    """Why this PyTorch cannot have the device, or None if it can."""
    import torch.utils.backend_registration

    for hook in HOOKS:
        try:
            functools.reduce(getattr, hook.split("."), torch)
        except AttributeError:
            return f"the stand-in device needs torch.{hook}, which {torch.__version__} lacks"
    return None


@functools.cache
def install():
    from tests.devices.standin import backend

    backend.register()
