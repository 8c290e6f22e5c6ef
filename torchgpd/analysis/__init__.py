"""Scores, sensitivities and figures of a model, and the checks that warn of a doubtful one."""

from torchgpd.analysis.check_scales import FarPoints, far_outside
from torchgpd.analysis.estimate import Estimate
from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.propagation import Propagation, propagate
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity
from torchgpd.analysis.uncertain_sensitivity import UncertainSensitivity

__all__ = [
    "Estimate",
    "FarPoints",
    "Propagation",
    "Scores",
    "Sensitivity",
    "UncertainSensitivity",
    "far_outside",
    "fit_figure",
    "propagate",
]
