"""The public interface as lines of text, and whether a recorded line still holds.

A line is a name, a name with its arguments, or a name with a tag such as ``[field]``. To list
what a new release adds, run ``python -m tests.release.surface``. Recorded lines are never changed.
"""

import ast
import dataclasses
import importlib
import inspect
from inspect import Parameter

PACKAGES = "kernels likelihoods models optimize bo operators analysis storage tables"
MODULES = ["torchgpd", *(f"torchgpd.{name}" for name in PACKAGES.split())]


def resolve(path):
    module = max((m for m in [*MODULES, "torchgpd.cli"] if path.startswith(f"{m}.")), key=len)
    found = importlib.import_module(module)
    for name in path.removeprefix(f"{module}.").split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    """Such as ``(x, n=4, *, seed=None)``. A dataclass's default factory shows as ``...``."""
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=Parameter.empty) for p in found if p.name != "self"]
    return str(inspect.Signature(bare)).replace("<factory>", "...")


def _parsed(text):
    """The named arguments, as ``name: (position, can be a keyword, default)``."""
    spec = ast.parse(f"def f{text}: pass").body[0].args
    positional = spec.posonlyargs + spec.args
    defaults = [None] * (len(positional) - len(spec.defaults)) + spec.defaults + spec.kw_defaults
    return {
        a.arg: (
            i if a in positional else None,
            a not in spec.posonlyargs,
            default and ast.unparse(default),
        )
        for i, (a, default) in enumerate(zip(positional + spec.kwonlyargs, defaults))
    }


def breaks(recorded, present):
    """Why a call that suited the ``recorded`` arguments may not suit the ``present`` ones.

    ``*args`` and ``**kwargs`` may be spelled out, so what they take is pinned by real calls.
    """
    old, new = _parsed(recorded), _parsed(present)
    found = [
        f"{name} is new and required"
        for name, (_, _, default) in new.items()
        if name not in old and default is None and "*args" not in recorded
    ]
    for name, (position, keyword, default) in old.items():
        if name not in new:
            found.append(f"{name} is gone")
            continue
        new_position, new_keyword, new_default = new[name]
        if position is not None and position != new_position:
            found.append(f"{name} has moved")
        if keyword and not new_keyword:
            found.append(f"{name} is no longer a keyword")
        if default is not None and default != new_default:
            found.append(f"{name} has another default")
    return found


def tag(kind, name):
    """What sort of member it is, wherever among the bases it is defined."""
    if dataclasses.is_dataclass(kind) and name in {f.name for f in dataclasses.fields(kind)}:
        return "field"
    member = inspect.getattr_static(kind, name)
    if isinstance(member, classmethod | staticmethod):
        return "on the class"
    if callable(member):
        return "method"
    return "settable" if getattr(member, "fset", None) else "readable"


def _members(path, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchgpd")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(names):
        if name.startswith("_") and name not in ("__call__", "__len__", "__getitem__"):
            continue
        sort = tag(kind, name)
        called = arguments(getattr(kind, name)) if sort in ("method", "on the class") else ""
        yield f"{path}.{name}{called}" + ("" if sort == "method" else f" [{sort}]")


def lines():
    yield "torchgpd.__version__"
    yield f"torchgpd.cli.main{arguments(resolve('torchgpd.cli.main'))}"
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            found = resolve(path := f"{module}.{name}")
            if not callable(found) or (inspect.isclass(found) and issubclass(found, Warning)):
                yield path
            elif not inspect.isclass(found):
                yield path + arguments(found)
            else:
                yield path + arguments(found.__init__)
                if module != "torchgpd":  # Its names are those of torchgpd.models again.
                    yield from _members(path, found)


if __name__ == "__main__":
    print(*lines(), sep="\n")
