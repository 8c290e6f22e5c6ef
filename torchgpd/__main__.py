"""``python -m torchgpd``, which is also how ``torchrun`` starts the command."""

import sys

from torchgpd.cli import main

if __name__ == "__main__":
    sys.exit(main())
