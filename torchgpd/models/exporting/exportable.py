"""What makes a model exportable: its two methods, and its predictions under ``torch.export``."""

import functools
import importlib.util
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchgpd.gp import Mixture, Model, Prediction
from torchgpd.gp.prediction import DeferredPrediction
from torchgpd.models.exporting.check import Reference
from torchgpd.models.exporting.frozen import FrozenMean, ProcessMean
from torchgpd.models.exporting.module import MeanModule
from torchgpd.models.exporting.variances import refuse_variances, traced_mixture
from torchgpd.runtime import full_precision, has_values, write_atomically
from torchgpd.runtime.torch_private import is_exporting, outside_export
from torchgpd.storage.file import PathLike

Method = TypeVar("Method", bound=Callable[..., Prediction])
_ONNX_PACKAGES = "onnx", "onnxruntime"


class Exportable:
    """A ``Model`` whose mean can leave torchgpd.

    As it stands it is for one process, in ``solved``. Any other overrides ``_frozen_means``.
    """

    def export(self, path: PathLike) -> None:
        """Write an ONNX file, atomically: ``(m, d)`` float64 in; ``mean`` and ``gradient`` out.

        A category comes in as its place among the levels. It needs the extra ``onnx``.
        """
        path = Path(path)
        for package in _ONNX_PACKAGES:
            if importlib.util.find_spec(package) is None:
                advice = 'pip install "torchgpd[onnx]"'
                raise ImportError(f"Writing ONNX needs {package}, from the extra onnx: {advice}.")
        from torchgpd.models.exporting import onnx_file

        module, reference = self._checked_module()
        contents = onnx_file.encode(module)
        reference.warn_of(reference.require(functools.partial(onnx_file.run, contents)))
        write_atomically({path: contents})

    def as_module(self) -> nn.Module:
        """A module from ``(m, d)`` points to the mean and its gradient, for ``torch.export``.

        It is of the model as it is now, and keeps that device and dtype.
        """
        return self._checked_module()[0]

    def _frozen_means(self) -> list[FrozenMean]:
        """One for each output, on expanded points."""
        return [ProcessMean.of(cast(Any, self).solved.posterior())]

    @full_precision
    def _checked_module(self) -> tuple[MeanModule, Reference]:
        model = cast(Model, self)
        with outside_export():
            schema = model.schema
            runs = schema.codes(next(iter(model.by_output().values())).data.x).detach()
            is_vector = getattr(self, "is_vector_", True)
            module = MeanModule(self._frozen_means(), schema, runs[0].clone(), is_vector)
            reference = Reference.of(model, runs)
            reference.require(module)  # This also fills each cache that a trace will read.
        return module, reference

    def _traced_prediction(self, x: Any, options: dict[str, Any]) -> Prediction:
        """From the arguments of ``predict`` or ``posterior``. A variance is recorded if read."""
        gradient = bool(options["gradient"])
        module = self._checked_module()[0]
        x = module.checked(x)
        table = module.tables(x)[:, 0]

        def mixture() -> Mixture:
            if not hasattr(self, "solved"):
                refuse_variances(f"a {type(self).__name__}")
            return traced_mixture(self.solved, x, gradient, options["noise"])

        means = table if gradient else table[:, :1]
        return DeferredPrediction(means, mixture, options.get("variance", True))


def exportable(method: Method) -> Method:
    """Lets ``torch.export`` record a method that takes points and gives a ``Prediction``."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def predict(self: Any, *args: Any, **kwargs: Any) -> Prediction:
        if not is_exporting():
            return method(self, *args, **kwargs)
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        _, (_, x), *rest = bound.arguments.items()
        options = dict(rest)
        for name in "draws", "hessian":
            if options.get(name):
                raise NotImplementedError(f"torch.export cannot record a prediction with {name}.")
        _require_real_hyperparameters(self)
        with outside_export(), torch.no_grad():  # The method itself refuses what is never allowed.
            method(self, _first_run(self), **_without_tensors(options))
        return self._traced_prediction(x, options)

    return cast(Method, predict)


def refuse_export() -> None:
    """Raise under ``torch.export``, before any of its tensors can reach a cache."""
    if is_exporting():
        raise NotImplementedError(
            "torch.export cannot record this call. Use posterior(x).mean, or as_module()."
        )


def _require_real_hyperparameters(model: Any) -> None:
    """``torch.export`` swaps the tensors of a module's children for ones without values."""
    if hasattr(model, "solved") and not all(map(has_values, _tensors(model.solved.problem))):
        raise ValueError(
            "torch.export cannot record a model whose kernel or likelihood is also a submodule of "
            "yours. Keep the model alone as an attribute, or use as_module()."
        )


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _first_run(model: Model) -> Tensor:
    return model.schema.codes(model.data.x[:1])


def _without_tensors(options: dict[str, Any]) -> dict[str, Any]:
    """Those that are given for each point would not suit other points."""
    return {name: value for name, value in options.items() if isinstance(value, int | str)}
