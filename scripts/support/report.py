"""Printing and plotting results."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#7F7F7F")


def row(cells: Iterable[object]) -> None:
    """One line of a Markdown table."""
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(names)
    print("|" + "---|" * len(names))


def panels(titles: Sequence[str], width: float = 3.3) -> tuple[Figure, list]:
    figure = Figure((width * len(titles), 3.3), layout="constrained")
    axes = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for panel, title in zip(axes, titles):
        panel.set_title(title, fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")
