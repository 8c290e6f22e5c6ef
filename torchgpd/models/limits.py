"""Refusing, before any work, a problem that will not fit in memory."""

from torchgpd.functions.memory import capacity
from torchgpd.likelihoods.observations import Observations

# The matrix, its factor, and the tiles and copies beside them.
_MATRICES = 3


def require_room(data: Observations) -> None:
    rows = sum(len(group.x) * (1 + len(group.dims)) for group in data.groups)
    matrix, room = rows**2 * data.x.element_size(), capacity(data.x.device)
    if _MATRICES * matrix > room:
        raise MemoryError(
            f"An exact model of {len(data):,} observations needs {_MATRICES * matrix / 1e9:.1f} GB "
            f"({_MATRICES} matrices of {matrix / 1e9:.1f} GB), and {data.x.device} has "
            f'{room / 1e9:.1f} GB. Use solver="iterative", or fewer runs.'
        )
