"""Being an instance of GPyTorch's class of the same name, as long as the maths is the same."""

from abc import ABCMeta
from typing import Any

from gpytorch import kernels as stock

# They are bases for the sake of isinstance. Their constructors and forward never run.
NAMESAKES = frozenset(
    {
        stock.ConstantKernel,
        stock.LinearKernel,
        stock.Matern52KernelGrad,
        stock.MaternKernel,
        stock.PeriodicKernel,
        stock.PolynomialKernel,
        stock.PolynomialKernelGrad,
        stock.RBFKernel,
        stock.RBFKernelGrad,
        stock.RQKernel,
    }
)
_MATHS = frozenset({"__call__", "forward", "build_formula", "profile"})


class DropIn(ABCMeta):
    """Leaves GPyTorch's class out of the bases of a subclass that changes the maths.

    BoTorch chooses a kernel's spectrum by its class alone. It would draw an RBF's sample paths for
    any subclass of ``RBFKernel``, whereas it refuses a class that it does not know.
    """

    def __new__(cls, name: str, bases: tuple[type, ...], members: dict, **options: Any) -> Any:
        mixins = (kind for base in bases if not isinstance(base, DropIn) for kind in base.__mro__)
        overrides = not _MATHS.isdisjoint(set(members).union(*map(vars, mixins)))
        # Python finds attributes more slowly under a custom order, so only these classes get one.
        chosen = _OwnMaths if overrides and NAMESAKES.isdisjoint(bases) else cls
        return super().__new__(chosen, name, bases, members, **options)


class _OwnMaths(DropIn):
    def mro(cls) -> list[type]:
        order = super().mro()
        return [base for base in order if base not in NAMESAKES or _same_maths(order, base)]


def _same_maths(order: list[type], namesake: type) -> bool:
    """Whether nothing overrides the maths of the class that names ``namesake`` as a base."""
    for kind in order:
        if namesake in kind.__bases__:
            break
        if not _MATHS.isdisjoint(vars(kind)):
            return False
    return True
