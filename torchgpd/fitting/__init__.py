"""The hyperparameters' posterior: its maximum, its curvature and draws from it. Internal."""

from torchgpd.fitting.laplace import Draws, Laplace
from torchgpd.fitting.local_maximum import climb
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.profile_likelihood import ProfileLikelihood
from torchgpd.fitting.ranges import SearchRanges
from torchgpd.fitting.search import FitReport, maximise_posterior, quick_search, search_near
from torchgpd.fitting.solved import Noise, SolvedProblem
from torchgpd.fitting.starts import forget_fit, free_values
