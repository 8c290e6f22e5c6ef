"""The folder that a fit writes to. It needs no PyTorch, so that it can be checked at once."""

import os
from collections.abc import Iterable
from pathlib import Path

FILES = "predictions.csv", "fit.png", "model.safetensors"


def check(folder: Path, sources: Iterable[str | None]) -> None:
    """Raise unless the files can be written, and would replace none of the ``sources``."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file; the output needs a directory.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write to {existing}; choose another folder with --out.")
    for path in (folder / name for name in FILES):
        if path.is_dir():
            raise ValueError(f"Cannot write {path}: it is a directory.")
        for source in filter(None, sources):
            if path.exists() and Path(source).exists() and path.samefile(source):
                raise ValueError(
                    f"The output {path} would replace the input {source}; choose another folder "
                    "with --out."
                )
