"""The ``torchgpd`` command. It imports PyTorch only once there is work for it."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchgpd.cli.arguments import parser
from torchgpd.tables import printable


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    arguments = vars(parser(auto="--auto" in argv).parse_args(argv))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            if arguments.pop("command") == "fit":
                from torchgpd.cli.fit import run
            else:
                from torchgpd.cli.predict import run
            run(arguments)
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
        named = isinstance(error, OSError) and error.filename
        _say(f"error: {error.filename}: {error.strerror}" if named else f"error: {error}")  # type: ignore[union-attr]
        return 1
    for message in dict.fromkeys(
        str(warning.message) for warning in filter(_concerns_user, caught)
    ):
        _say(f"warning: {message}")
    return 0


def _concerns_user(warning: warnings.WarningMessage) -> bool:
    """What our dependencies say of each other's code does not."""
    if warning.category is UserWarning:
        return Path(warning.filename).is_relative_to(Path(__file__).parents[1])
    return warning.category.__name__ in ("KrigingWarning", "NumericalWarning")


def _say(message: str) -> None:
    print("torchgpd: " + printable(" ".join(message.split())), file=sys.stderr)
