"""The hyperparameters' posterior: its maximum, its curvature and draws from it. Internal."""

from torchgpd.fitting.error_bars import Noise
from torchgpd.fitting.importance import Draws
from torchgpd.fitting.kept import KeptObjective
from torchgpd.fitting.laplace import Laplace
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.optimise import climb
from torchgpd.fitting.profile_likelihood import ProfileLikelihood
from torchgpd.fitting.restart import forget_fit, free_values
from torchgpd.fitting.search import FitReport, maximise_posterior, quick_search
from torchgpd.fitting.solved import SolvedProblem
