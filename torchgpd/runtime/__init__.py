"""Devices, memory, precision, tiles, triangular algebra, sharding, warnings and files. Internal."""

from torchgpd.runtime.copying import deep_copy
from torchgpd.runtime.files import write_atomically
from torchgpd.runtime.memory import Scratch, free_memory, large_empty
from torchgpd.runtime.messages import (
    InfeasibleError,
    KrigingWarning,
    progress_bar,
    progress_default,
    refuse,
    silenced,
    warn,
)
from torchgpd.runtime.precision import full_precision
from torchgpd.runtime.sharding import Ranks, can_share_out, share_out
from torchgpd.runtime.tensors import (
    as_array,
    as_arrays,
    as_tensor,
    differentiating,
    expand_batch,
    input_ranges,
    is_tracked,
    sobol,
    standard_normal,
)
from torchgpd.runtime.tiles import assemble, folded, is_symmetric, row_tiles, square_tiles
from torchgpd.runtime.torch_private import has_values, is_batched_gradient, transforms_active
from torchgpd.runtime.triangular import cholesky, failures_deferred, inverse, safe_nugget, whiten
