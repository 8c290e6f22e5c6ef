"""The knowledge gradient of an evaluation that returns a gradient too."""

from collections.abc import Sequence
from typing import Any

from botorch.acquisition import qKnowledgeGradient

from torchgpd.bo.model import KrigingModel


class qDerivativeKnowledgeGradient(qKnowledgeGradient):
    """BoTorch's one-shot ``qKnowledgeGradient``, with fantasies of the partials as well as values.

    :param gradient_dims: The partials that an evaluation returns. By default they are those that
        the model was trained on, or all if it saw none. Other arguments are the parent's.
    """

    def __init__(
        self,
        model: KrigingModel,
        num_fantasies: int | None = 64,
        *args: Any,
        gradient_dims: Sequence[int] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(model, KrigingModel):
            raise TypeError(
                f"Only a KrigingModel can fantasise gradients, not {type(model).__name__}."
            )
        data = model.objective.data
        every = range(data.x.shape[1])
        dims = sorted((data.dims or every) if gradient_dims is None else gradient_dims)
        if sorted(set(dims) & set(every)) != dims:
            raise ValueError(f"gradient_dims must be distinct columns among {len(every)} inputs.")
        super().__init__(model.fantasising(dims), num_fantasies, *args, **kwargs)
