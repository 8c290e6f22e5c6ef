"""The ``torchgpd`` command. It imports PyTorch only once there is work for it."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchgpd.cli.arguments import parser
from torchgpd.cli.messages import say


def main(argv: Sequence[str] | None = None) -> int:
    # With a space before it, argparse does not take -1e30 or -1:1 for a flag.
    words = sys.argv[1:] if argv is None else argv
    argv = [f" {word}" if re.match(r"-(\.?\d|inf$)", word) else word for word in words]
    arguments = vars(parser(auto="--auto" in argv).parse_args(argv))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            importlib.import_module(f"torchgpd.cli.{arguments.pop('command')}").run(arguments)
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
        is_of_a_file = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if is_of_a_file else str(error)  # type: ignore[union-attr]
        say(f"error: {cause or type(error).__name__}")
        return 1
    for message in dict.fromkeys(
        str(warning.message) for warning in filter(_concerns_user, caught)
    ):
        say(f"warning: {message}")
    return 0


def _concerns_user(warning: warnings.WarningMessage) -> bool:
    """What our dependencies say of each other's code does not."""
    if warning.category is UserWarning:
        return Path(warning.filename).is_relative_to(Path(__file__).parents[1])
    return warning.category.__name__ in ("KrigingWarning", "TableWarning", "NumericalWarning")
