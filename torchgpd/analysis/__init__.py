"""Scores, sensitivities and figures of a model, and the checks that warn of a doubtful one."""

from torchgpd.analysis.check_scales import FarPoints, far_outside
from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity

__all__ = ["FarPoints", "Scores", "Sensitivity", "far_outside", "fit_figure"]
