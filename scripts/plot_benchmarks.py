"""Draw the first table of docs/benchmarks.md as docs/figures/speedups.png."""

import re
from pathlib import Path

from matplotlib.figure import Figure
from support import report

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    table = (DOCS / "benchmarks.md").read_text(encoding="utf8").split("\n## ")[1]
    pattern = r"^\| (.+?) \| (.+?) \|[^|]*\|[^|]*\| ([\d.]+)× \| ≥ ([\d.]+)×"
    rows = re.findall(pattern, table, re.MULTILINE)
    labels = [re.sub(r"`| \(.*?\)", "", f"{work}: {peer}") for work, peer, _, _ in rows]
    speedups, targets = ([float(row[column]) for row in rows] for column in (2, 3))
    figure = Figure((10, 0.24 * len(rows) + 0.8), layout="constrained")
    panel, places = figure.subplots(), range(len(rows))
    panel.plot(speedups, places, "o", color=report.COLOURS[0], label="measured")
    panel.plot(targets, places, "|", color=report.COLOURS[1], markersize=11, label="target")
    panel.set_yticks(places, labels, fontsize=8)
    panel.set(xscale="log", xlabel="speed-up", ylim=(len(rows) - 0.5, -0.5))
    panel.grid(axis="y", alpha=0.25)
    panel.legend(loc="upper right", framealpha=1)
    report.save(figure, DOCS / "figures" / "speedups.png")


if __name__ == "__main__":
    main()
