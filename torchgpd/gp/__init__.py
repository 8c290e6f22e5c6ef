"""Observations, trend and noise in a ``Problem``, and the solvers that give its posterior."""

from torchgpd.gp.compiled_mean import CompiledMean, suits_arrays
from torchgpd.gp.exact import Exact, ExactPosterior
from torchgpd.gp.factor import Criterion, Factor, System, log_likelihood
from torchgpd.gp.functionals import (
    Functional,
    Partials,
    SecondPartials,
    Slopes,
    Values,
    ValuesAndPartials,
)
from torchgpd.gp.iterative import Iterative
from torchgpd.gp.local import InputPartials, local_posterior
from torchgpd.gp.model import Contents, Model
from torchgpd.gp.noise import estimate_new_noise
from torchgpd.gp.observations import Block, ContradictionError, Observations
from torchgpd.gp.posterior import Ability, Posterior, Projection, Solver, SolveReport
from torchgpd.gp.prediction import Mixture, Prediction, check_level
from torchgpd.gp.problem import Options, Problem, check_kernel
from torchgpd.gp.process import Process
from torchgpd.gp.random_function import GaussianFunction, RandomFunction
from torchgpd.gp.sparse import Sparse
from torchgpd.gp.subsets import shuffled, spread_out
from torchgpd.gp.trends import Basis

# The solvers that have a name, as in Kriging(solver="exact").
SOLVERS: dict[str, type[Solver]] = {"exact": Exact, "iterative": Iterative, "sparse": Sparse}
