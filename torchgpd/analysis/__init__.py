"""Scores, checks and plots of any predictor."""

from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.scales import far_outside
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity

__all__ = ["Sensitivity", "Scores", "far_outside", "fit_figure"]
