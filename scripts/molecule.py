"""Learn a molecule's energy and forces, with error bars, from a revised MD17 file."""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgpd import Kriging
from torchgpd.kernels import MappedKernel, MaternKernel, ScaleKernel

MEV_PER_KCAL_MOL = 43.364
COVALENT_RADII = {1: 0.31, 6: 0.76, 7: 0.71, 8: 0.66}  # Å, from Cordero et al. (2008).


@dataclass(frozen=True)
class Frames:
    """Flat ``(n, 3 atoms)`` positions in Å, energies in meV, and forces in meV/Å."""

    positions: Tensor
    energies: Tensor
    forces: Tensor

    def __getitem__(self, rows: slice) -> "Frames":
        return Frames(self.positions[rows], self.energies[rows], self.forces[rows])


def read(path: Path, count: int) -> tuple[list[int], Frames, Frames]:
    """The atomic numbers, the first ``count`` frames, and frames to test on."""
    with np.load(path) as file:

        def frames(prefix: str) -> Frames:
            positions, energies, forces = (
                torch.as_tensor(file[prefix + key], dtype=torch.float64)
                for key in ("coords", "energies", "forces")
            )
            energies, forces = MEV_PER_KCAL_MOL * energies, MEV_PER_KCAL_MOL * forces
            return Frames(positions.flatten(1), energies.flatten(), forces.flatten(1))

        if "train_coords" in file:
            train, test = frames("train_"), frames("test_")
        else:  # The original files are not split.
            train, test = frames("")[:-300], frames("")[-300:]
        if not 2 <= count <= len(train.energies):
            raise ValueError(f"--frames must be from 2 to {len(train.energies)} for {path.name}.")
        return file["nuclear_charges"].tolist(), train[:count], test


def inverse_distances(x: Tensor) -> Tensor:
    """One feature for each pair of atoms. No shift or rotation changes them."""
    atoms = x.unflatten(-1, (-1, 3))
    first, second = torch.triu_indices(atoms.shape[-2], atoms.shape[-2], 1, device=x.device)
    return (atoms[..., first, :] - atoms[..., second, :]).square().sum(-1).rsqrt()


def bonds(elements: list[int], positions: Tensor) -> list[list[bool]]:
    """Two atoms are bonded if they are, on average, little further apart than their radii."""
    if unknown := set(elements) - set(COVALENT_RADII):
        raise ValueError(f"Add atomic number {min(unknown)} to COVALENT_RADII.")
    radii = positions.new_tensor([COVALENT_RADII[element] for element in elements])
    atoms = positions.unflatten(-1, (-1, 3))
    return (torch.cdist(atoms, atoms).mean(0) < 1.25 * (radii + radii[:, None])).tolist()


def automorphisms(
    elements: list[int], bonded: list[list[bool]], start: tuple[int, ...] = ()
) -> Iterator[tuple[int, ...]]:
    """Each renumbering of the atoms that begins with ``start``, and keeps elements and bonds."""
    atom = len(start)
    if atom == len(elements):
        yield start
        return
    for image, element in enumerate(elements):
        same_bonds = all(bonded[atom][i] == bonded[image][j] for i, j in enumerate(start))
        if element == elements[atom] and image not in start and same_bonds:
            yield from automorphisms(elements, bonded, (*start, image))


def pair_permutations(renumberings: list[tuple[int, ...]]) -> Tensor:
    """What each renumbering of the atoms does to the order of the pairs."""
    count = len(renumberings[0])
    first, second = torch.triu_indices(count, count, 1)
    pair = torch.zeros(count, count, dtype=torch.long)
    pair[first, second] = pair[second, first] = torch.arange(len(first))
    images = torch.tensor(renumberings)
    return pair[images[:, first], images[:, second]].unique(dim=0)


def fragments(
    elements: list[int], bonded: list[list[bool]], renumberings: list[tuple[int, ...]]
) -> list[list[int]]:
    """For each class of equivalent heavy atoms, the pairs among them and their neighbours."""
    classes, near = torch.tensor(renumberings).amin(0), torch.tensor(bonded)
    first, second = torch.triu_indices(len(elements), len(elements), 1)
    inside = [near[classes == atom].any(0) for atom in classes.unique() if elements[atom] > 1]
    return [(atoms[first] & atoms[second]).nonzero().flatten().tolist() for atoms in inside]


def model_of(elements: list[int], train: Frames, with_fragments: bool = True) -> Kriging:
    bonded = bonds(elements, train.positions)
    renumberings = list(automorphisms(elements, bonded))
    group = pair_permutations(renumberings)
    base = MaternKernel(4.5, ard_num_dims=group.shape[1])
    # Much of the energy is local, and a term in a few distances is learnt from few frames.
    for pairs in fragments(elements, bonded, renumberings) if with_fragments else []:
        base += ScaleKernel(MaternKernel(4.5, ard_num_dims=len(pairs), active_dims=pairs))
    # This ties the lengthscales too: one for each class of equivalent distances.
    kernel = MappedKernel(base, inverse_distances, group)
    return Kriging(train.positions, train.energies, -train.forces, kernel)


@torch.no_grad()
def scores(model: Kriging, test: Frames) -> dict[str, float]:
    found = model.predict(test.positions, gradient=True, noise=True)
    errors = (-found.gradient - test.forces).abs()
    covered = errors <= 1.96 * found.gradient_variance.sqrt()
    return {
        "Energy MAE, meV": (found.mean - test.energies).abs().mean().item(),
        "Force MAE, meV/Å": errors.mean().item(),
        "Forces inside their 95% intervals, %": 100 * covered.double().mean().item(),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="such as rmd17_ethanol.npz")
    parser.add_argument("--frames", type=int, default=100, help="how many to learn from")
    parser.add_argument("--whole", action="store_true", help="no terms for fragments: quicker")
    arguments = parser.parse_args(argv)
    try:
        elements, train, test = read(arguments.file, arguments.frames)
        model = model_of(elements, train, with_fragments=not arguments.whole)
    except (OSError, KeyError, ValueError) as error:
        parser.error(str(error))
    began = time.perf_counter()
    model.fit(starts=1)
    print(f"Fitted {arguments.frames} frames in {time.perf_counter() - began:.0f} s")
    for name, value in scores(model, test).items():
        print(f"{name}: {value:.1f}")


if __name__ == "__main__":
    main()
