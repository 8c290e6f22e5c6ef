"""The model file, and writing files so that a failure loses nothing."""

from torchgpd.runtime import write_atomically
from torchgpd.storage.file import FILE_NAME, model_kind, model_targets

__all__ = ["FILE_NAME", "model_kind", "model_targets", "write_atomically"]
