"""The knowledge gradient of an evaluation that returns a gradient too."""

from collections.abc import Sequence

from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.sampling import MCSampler
from torch import Tensor

from torchgpd.bo.model import KrigingModel
from torchgpd.kernels import tree


class qDerivativeKnowledgeGradient(qKnowledgeGradient):
    """BoTorch's one-shot ``qKnowledgeGradient``, with fantasies of the partials as well as values.

    Args:
        gradient_dims: The partials that an evaluation returns. By default they are those that the
            model was trained on, or all if it saw none. Other arguments are the parent's.

    >>> X = torch.rand(6, 2)
    >>> model = KrigingModel(X, X.sin().sum(1, keepdim=True), X.cos()).fit()
    >>> gain = qDerivativeKnowledgeGradient(model, num_fantasies=4)
    >>> gain(torch.rand(3, 1 + 4, 2)).shape  # (batch, q + num_fantasies, d)
    torch.Size([3])
    """

    def __init__(
        self,
        model: KrigingModel,
        num_fantasies: int | None = 64,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        inner_sampler: MCSampler | None = None,
        X_pending: Tensor | None = None,
        current_value: Tensor | None = None,
        *,
        gradient_dims: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(model, KrigingModel):
            given = type(model).__name__
            raise TypeError(f"Only a KrigingModel can fantasise gradients, not {given}.")
        all_dims = tuple(range(model.train_inputs[0].shape[1]))
        if gradient_dims is None:
            gradient_dims = model.gradient_dims or all_dims
        dims = sorted(gradient_dims)
        tree.select(all_dims, dims, "gradient_dims")  # Raises unless they are valid.
        if isinstance(current_value, Tensor):
            current_value = current_value.clone()
        super().__init__(
            model.fantasising(dims),
            num_fantasies,
            sampler,
            objective,
            posterior_transform,
            inner_sampler,
            X_pending,
            current_value,
        )
