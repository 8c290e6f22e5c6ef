"""A model's mean and gradient as a graph, for ``torch.export`` and ONNX. Internal to torchgpd.

Each output is *frozen* into a ``FrozenMean``, which holds all that was solved and takes the same
steps at any points. ``MeanModule`` joins those, and ``onnx_file`` translates its trace.
"""

from torchgpd.models.exporting.exportable import Exportable, exportable, refuse_export
from torchgpd.models.exporting.frozen import FrozenMean, ProcessMean
from torchgpd.models.exporting.untiled import UntiledKernel

__all__ = [
    "Exportable",
    "FrozenMean",
    "ProcessMean",
    "UntiledKernel",
    "exportable",
    "refuse_export",
]
