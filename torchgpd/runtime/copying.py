"""Copying modules."""

import copy
from collections import OrderedDict
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def deep_copy(module: Module) -> Module:
    """What ``copy.deepcopy`` gives, without its slow way with the many empty tables of hooks."""
    copies: dict[int, Any] = {}
    for part in module.modules():
        for value in vars(part).values():
            if type(value) in (OrderedDict, set) and not value:
                copies[id(value)] = value.copy()
    return copy.deepcopy(module, copies)
