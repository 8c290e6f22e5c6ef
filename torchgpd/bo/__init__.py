"""The BoTorch adapter. The optimiser is re-exported from ``torchgpd.optimize``."""

try:
    import botorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchgpd.bo needs BoTorch. Install the extra torchgpd[botorch]: in a checkout, "
        'pip install ".[botorch]".'
    ) from error

from torchgpd.bo.knowledge_gradient import qDerivativeKnowledgeGradient
from torchgpd.bo.model import KrigingModel
from torchgpd.bo.surrogate_model import SurrogateModel
from torchgpd.optimize import History, Optimizer, Result, minimize

__all__ = [
    "History",
    "KrigingModel",
    "Optimizer",
    "Result",
    "SurrogateModel",
    "minimize",
    "qDerivativeKnowledgeGradient",
]
