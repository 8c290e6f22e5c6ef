"""Draw the float64 table of docs/benchmarks.md as docs/figures/speedups.png."""

import re
from pathlib import Path

from matplotlib.figure import Figure
from support import report

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    page = (DOCS / "benchmarks.md").read_text(encoding="utf8")
    table = page.split("\n## Float64\n")[1].split("\n## ")[0]
    pattern = r"^\| (.+?) \| (.+?) \|[^|]*\|[^|]*\| ([\d.]+)× \|"
    rows = re.findall(pattern, table, re.MULTILINE)
    labels = [re.sub(r"`| \(.*?\)", "", f"{work}: {peer}") for work, peer, _ in rows]
    figure = Figure((10, 0.24 * len(rows) + 0.8), layout="constrained")
    panel, places = figure.subplots(), range(len(rows))
    panel.axvline(1, color=report.COLOURS[3], linewidth=1, label="as fast as the peer")
    speedups = [float(speedup) for _, _, speedup in rows]
    panel.plot(speedups, places, "o", color=report.COLOURS[0], label="speed-up")
    panel.set_yticks(places, labels, fontsize=8)
    panel.set(xscale="log", xlabel="speed-up", ylim=(len(rows) - 0.5, -0.5))
    panel.grid(axis="y", alpha=0.25)
    panel.legend(loc="upper right", framealpha=1)
    report.save(figure, DOCS / "figures" / "speedups.png")


if __name__ == "__main__":
    main()
