"""Devices, memory, precision, tiles, triangular algebra, sharding, warnings and files. Internal."""

from torchgpd.backend.claims import share_out
from torchgpd.backend.files import write_atomically
from torchgpd.backend.memory import Scratch, large_empty
from torchgpd.backend.messages import (
    InfeasibleError,
    KrigingWarning,
    progress_bar,
    refuse,
    silenced,
    warn,
)
from torchgpd.backend.precision import full_precision
from torchgpd.backend.room import capacity
from torchgpd.backend.sampling import sobol, standard_normal
from torchgpd.backend.sharding import Ranks
from torchgpd.backend.tensors import as_array, as_tensor, differentiating, expand_batch, is_tracked
from torchgpd.backend.tiles import assemble, folded, is_symmetric, row_tiles, square_tiles
from torchgpd.backend.torch_private import has_values, is_batched_gradient, transforms_active
from torchgpd.backend.triangular import cholesky, inverse, safe_nugget, whiten
