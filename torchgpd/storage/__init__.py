"""The model file, and writing files so that a failure loses nothing."""

from torchgpd.runtime import write_atomically
from torchgpd.storage.file import (
    FILE_NAME,
    encode_model,
    model_kind,
    model_targets,
    save_model,
)

__all__ = [
    "FILE_NAME",
    "encode_model",
    "model_kind",
    "model_targets",
    "save_model",
    "write_atomically",
]
