"""What every model offers, and so all that analysis, storage, the optimiser and the CLI may ask."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.gp.observations import Observations
from torchgpd.gp.prediction import Prediction
from torchgpd.gp.random_function import RandomFunction


class Contents(NamedTuple):
    """All that a model's predictions depend on: what JSON can hold, and tensors by name."""

    description: dict[str, Any]
    tensors: dict[str, Tensor]


class Model(Protocol):
    """What :class:`Kriging` and :class:`Surrogate` share.

    ``data`` and :meth:`posterior` are of one output; :meth:`by_output` gives a model of each.

    >>> def widest_error_bar(model: Model, X) -> float:
    ...     return max(float(each.posterior(X).std.max()) for each in model.by_output().values())
    >>> X = torch.linspace(0, 1, 9)[:, None]
    >>> models = Kriging(X, X[:, 0].exp()).fit(), Surrogate().fit(X, X[:, 0].exp())
    >>> [widest_error_bar(model, [[0.3]]) < 0.1 for model in models]
    [True, True]
    """

    @property
    def schema(self) -> Schema:
        """The names, categories and units of the inputs and outputs."""

    @property
    def data(self) -> Observations:
        """The runs, with a column of zeros and ones for each level of a category."""

    @property
    def has_gradient(self) -> bool:
        """Whether it can predict a partial in every input that is a number."""

    def by_output(self) -> dict[str, "Model"]:
        """A model of each output, by its name."""

    def posterior(
        self, X: Any, gradient: bool = False, noise: bool = ..., *, draws: int = 0, seed: int = 0
    ) -> Prediction:
        """The prediction at ``(m, d)`` points, differentiable in them.

        With ``noise`` it is of a new run, and without, of the function; the default is the model's
        own. ``draws`` of the hyperparameters are averaged over, or refused.
        """

    def random_function(self) -> RandomFunction:
        """One output as a whole, for torchgpd's own packages. It may change."""

    def sample(self, Xs: Any, n: int = 1, seed: int | None = None) -> Tensor:
        """``(n, m)`` joint draws of one output, without noise, at ``(m, d)`` points."""

    def condition(
        self, X: Any, y: Any, dy: Any = None, y_var: Any = None, dy_var: Any = None
    ) -> "Model":
        """A new model on the old and the new runs, without a new search."""

    def contents(self) -> Contents:
        """What its file holds."""
