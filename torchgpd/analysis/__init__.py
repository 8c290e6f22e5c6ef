"""Scores, checks and plots of any predictor."""

from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.scales import far_outside
from torchgpd.analysis.scores import Scores

__all__ = ["Scores", "far_outside", "fit_figure"]
