"""A radial profile under ``torch.compile``, which fuses its passes over a tile into one."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchgpd.runtime import has_values, is_tracked, torch_private

# On fewer entries, calling the compiled code costs more than it saves.
_SMALLEST = 2**15


class CompiledProfile:
    """Tiles are flattened, so that one graph for each order serves every size."""

    def __init__(self, profile: Callable[..., Tensor]) -> None:
        self.profile = profile

    @cached_property
    def _compiled(self) -> Callable[..., Tensor]:
        return torch.compile(self.profile, dynamic=False)

    def __call__(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        if torch.jit.is_tracing():
            return self.profile(s, order, *shape)
        suits = s.numel() >= _SMALLEST and all(parameter.numel() == 1 for parameter in shape)
        if not suits or not has_values(s) or is_tracked(s, *shape):
            return self.profile(s, order, *shape)
        flat, *scalars = (part.reshape(-1).detach() for part in (s, *shape))
        torch_private.mark_dynamic(flat, 0)
        with torch.no_grad(), torch_private.constant_floats():
            values = self._compiled(flat, order, *scalars)
        return values.view(torch.broadcast_shapes(s.shape, *(part.shape for part in shape)))
