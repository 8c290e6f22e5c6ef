"""The model file: safetensors with a JSON header, a format version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchgpd import __version__
from torchgpd.gp import Model
from torchgpd.runtime import write_atomically

FORMAT = 6  # The newest.
FILE_NAME = "model.safetensors"
PathLike = str | os.PathLike[str]


def prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The same tensors, named ``prefix.name``."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def tensors_under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those named ``prefix.name``, by ``name`` alone."""
    start = f"{prefix}."
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}


def _file_at(path: PathLike) -> Path:
    return Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save_model(model: Model, path: PathLike) -> None:
    """Write one file, atomically. In a directory it is named ``model.safetensors``."""
    write_atomically({_file_at(path): encode_model(model)})


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, as a grid search hands out, in a form that JSON holds."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"A model file holds JSON, and {type(value).__name__} is not that.")
    return value.tolist()


def encode_model(model: Model) -> bytes:
    """What :func:`save_model` writes."""
    description, tensors = model.contents()
    packed = torch.contiguous_format
    tensors = {name: t.detach().cpu().clone(memory_format=packed) for name, t in tensors.items()}
    text = json.dumps({"written_by": __version__} | description, default=_plain)
    header = {"torchgpd": text, "sha256": _checksum(text, tensors)}
    return safetensors.torch.save(tensors, header)


def model_kind(path: PathLike) -> str:
    """The class that opens this file: ``"Kriging"`` or ``"Surrogate"``."""
    description, _ = _read(_file_at(path), header_only=True)
    return description.get("model", "Kriging")


def model_targets(path: PathLike) -> list[str]:
    """The names of the outputs that this file models."""
    description, _ = _read(_file_at(path), header_only=True)
    return list(description.get("outputs") or [description["metadata"].get("target", "y")])


def read_file(path: PathLike, model: str = "Kriging") -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and the tensors, from a file that must hold this class of ``model``."""
    file = _file_at(path)
    description, tensors = _read(file)
    kind = description.get("model", "Kriging")
    if kind != model:
        raise ValueError(f"{file} holds a {kind}, not a {model}: open it with {kind}.load.")
    return description, tensors


def _read(file: Path, header_only: bool = False) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not file.is_file():
        raise FileNotFoundError(f"There is no model file at {file}.")
    try:
        with safetensors.safe_open(file, "pt", device="cpu") as opened, torch.device("cpu"):
            header = opened.metadata() or {}
            names = [] if header_only else opened.keys()
            tensors = {name: opened.get_tensor(name).clone() for name in names}
        description = json.loads(header["torchgpd"])
        newer = description["format"] > FORMAT
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        fault = "is damaged or truncated, or is not a torchgpd model"
        raise ValueError(f"{file} {fault} ({error}).") from error
    if newer:
        raise ValueError(
            f"{file} has format version {description['format']}, newer than the {FORMAT} that "
            f"torchgpd {__version__} reads. Upgrade torchgpd."
        )
    if not header_only and header.get("sha256") != _checksum(header["torchgpd"], tensors):
        raise ValueError(f"{file} is damaged: its contents do not match its checksum.")
    return description, tensors
