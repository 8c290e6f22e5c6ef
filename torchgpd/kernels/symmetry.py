"""Tying hyperparameters among inputs, so that a group of permutations leaves a kernel unchanged."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.kernels import tree
from torchgpd.kernels.formulas import take
from torchgpd.runtime import warn

Group = tuple[tuple[int, ...], ...]  # s permutations of p features.


def as_group(permutations: Any) -> Group:
    """The ``(s, p)`` rows, once they are seen to be a group."""
    try:
        table = np.asarray(permutations.cpu() if isinstance(permutations, Tensor) else permutations)
    except ValueError:  # The rows differ in length.
        table = np.zeros(0)
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iu":
        raise ValueError("permutations must be an (s, p) table of whole numbers, a row for each.")
    identity = np.arange(table.shape[1])
    wrong = np.flatnonzero((np.sort(table) != identity).any(1))
    if len(wrong):
        raise ValueError(f"permutations[{wrong[0]}] is not a permutation of 0 to {identity[-1]}.")
    rows = tuple(map(tuple, table.tolist()))
    members = set(rows)
    fault = "The permutations are not a group"
    if len(members) < len(rows):
        raise ValueError(f"{fault}: one of them is listed twice.")
    if tuple(identity.tolist()) not in members:
        raise ValueError(f"{fault}: they lack the identity.")
    for i, row in enumerate(table):
        for j, product in enumerate(row[table].tolist()):
            if tuple(product) not in members:
                raise ValueError(f"{fault}: they lack the composition of rows {i} and {j}.")
    return rows


def make_invariant(kernel: stock.Kernel, group: Group) -> None:
    """Tie the kernel's per-feature hyperparameters within the group's classes, or raise.

    Only if ``k(P u, P v) = k(u, v)`` is the mean of ``k(u, P v)`` a valid covariance.
    """
    orbits = np.min(group, axis=0)  # Each feature's class, by its first member.
    active = tree.active_columns(kernel, tuple(range(len(orbits))))
    for part, columns in tree.walk(kernel, active):
        name = type(part).__name__
        if tree.children(part, columns) and not tree.is_foreign(part):
            continue
        if tree.is_foreign(part) or getattr(part, "per_input", None) is None:
            raise ValueError(
                f"{name} cannot be averaged over permutations, which may change it. Use torchgpd's "
                "radial, periodic, dot-product or constant kernels, and their sums and products."
            )
        if np.isin(orbits, orbits[list(columns)]).sum() != len(columns):
            raise ValueError(
                f"{name}'s active_dims split a class of features that the permutations exchange."
            )
        if (part.ard_num_dims or 1) > 1:
            classes = orbits[list(columns)].tolist()
            tied_already: dict[int, list[int]] = {}
            for position, label in zip(range(len(classes)), part.classes or ()):
                tied_already.setdefault(label, []).append(position)
            part.tie(merge_classes(classes, tied_already.values()))


def merge_classes(classes: list[int], groups: Iterable[Sequence[int]]) -> list[int]:
    """Each input's class, after those of the inputs in each group are made one."""
    for group in groups:
        joined = {classes[position] for position in group}
        classes = [min(joined) if label in joined else label for label in classes]
    return classes


def tie(kernel: stock.Kernel, classes: Sequence[Hashable]) -> None:
    """Leave the kernel with one value of each per-input hyperparameter for each class."""
    name = type(kernel).__name__
    if not kernel.per_input:
        raise ValueError(f"{name} has no hyperparameter that can be tied in classes.")
    labels = [label.item() if isinstance(label, Tensor) else label for label in classes]
    if len(labels) != kernel.ard_num_dims:
        given = f"ard_num_dims={kernel.ard_num_dims}"
        raise ValueError(f"Give a class for each input of the kernel; this {name} has {given}.")
    distinct = list(dict.fromkeys(labels))
    numbers = tuple(map(distinct.index, labels))
    if numbers == (kernel.classes or tuple(range(len(numbers)))):
        return
    old_classes = kernel.classes or ()
    old_and_new = set(zip(old_classes, numbers))
    if len(old_and_new) > len(set(old_classes)):
        raise ValueError(f"This {name} is tied already, and its classes cannot be split.")
    keys = [key for key in kernel.per_input if getattr(kernel, f"raw_{key}", None) is not None]
    for key in keys:
        _check_shared_settings(kernel, key)
    for key in keys:
        raw = getattr(kernel, f"raw_{key}")
        per_input = take(raw.detach(), kernel.classes) if kernel.classes else raw.detach()
        membership = per_input.new_tensor(np.equal.outer(numbers, range(len(distinct))))
        tied = per_input @ membership / membership.sum(0)
        if not torch.allclose(take(tied, numbers), per_input):
            warn(f"{name}'s {key} differed within a class; each class now has its mean.")
        setattr(kernel, f"raw_{key}", nn.Parameter(tied, raw.requires_grad))
    if kernel.classes is None:
        kernel.register_load_state_dict_pre_hook(_check_loaded_classes)
    kernel.classes = numbers
    kernel.register_buffer("tied_classes", torch.tensor(numbers, device=raw.device))


def _check_loaded_classes(
    kernel: stock.Kernel, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    """Refuse a ``state_dict`` whose values belong to other classes."""
    loaded = state.get(f"{prefix}tied_classes")
    if loaded is None:
        return
    found = tuple(loaded.tolist())
    if found != kernel.classes:
        raise ValueError(f"The state has the tied classes {found}, not {kernel.classes}.")


def _check_shared_settings(kernel: stock.Kernel, key: str) -> None:
    prior = getattr(kernel, f"{key}_prior", None)
    sizes = [bound.numel() for bound in getattr(kernel, f"raw_{key}_constraint")]
    if prior is not None:
        sizes.append((prior.batch_shape + prior.event_shape).numel())
    if max(sizes) > 1:
        raise ValueError(f"{key} cannot be tied in classes with a prior or a bound for each input.")
