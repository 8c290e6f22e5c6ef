"""The ``torchgpd`` command. It imports PyTorch only once there is work for it.

Each command, such as ``fit`` or ``predict``, is a module with a function ``run``.
"""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchgpd.cli.arguments import parser
from torchgpd.cli.output import say

# A shell's exit codes for these signals.
_SIGINT_STATUS = 130
_SIGPIPE_STATUS = 141

_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf$)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    # With a space before it, argparse does not take -1e30 or -1:1 for a flag.
    words = [f" {word}" if _NEGATIVE_NUMBER.match(word) else word for word in words]
    flags = vars(parser(auto=bool({"--auto", "--fidelity"} & set(words))).parse_args(words))
    command = flags.pop("command")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            importlib.import_module(f"torchgpd.cli.{command}").run(flags)
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGPIPE_STATUS
    except KeyboardInterrupt:
        say("interrupted")
        return _SIGINT_STATUS
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
        say(f"error: {_cause(error)}")
        return 1
    messages = [str(warning.message) for warning in caught if _concerns_user(warning)]
    for message in dict.fromkeys(messages):
        say(f"warning: {message}")
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _concerns_user(warning: warnings.WarningMessage) -> bool:
    """What our dependencies say of each other's code does not."""
    if warning.category is UserWarning:
        return Path(warning.filename).is_relative_to(Path(__file__).parents[1])
    return warning.category.__name__ in ("KrigingWarning", "TableWarning", "NumericalWarning")
