"""What the commands say on standard error."""

import sys

from torchgpd.tables import printable


def say(message: str) -> None:
    print("torchgpd: " + printable(" ".join(message.split())), file=sys.stderr, flush=True)
