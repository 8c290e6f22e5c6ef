"""Scores, checks and plots of any predictor."""

from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.scales import FarPoints, far_outside
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity

__all__ = ["FarPoints", "Scores", "Sensitivity", "far_outside", "fit_figure"]
