"""The hyperparameters' posterior: its maximum, its curvature and draws from it. Internal."""

from torchgpd.inference.importance import Draws
from torchgpd.inference.kept import KeptObjective
from torchgpd.inference.laplace import Laplace, check_level
from torchgpd.inference.objective import Objective
from torchgpd.inference.optimise import climb
from torchgpd.inference.restart import forget_fit, free_values
from torchgpd.inference.search import FitReport, maximise_posterior
