"""``torchgpd predict``."""

import tempfile
from typing import Any

from torchgpd.cli import output
from torchgpd.cli.forecast import Forecast
from torchgpd.tables import csv_text, read_in_parts


def run(flags: dict[str, Any]) -> None:
    forecast = Forecast(flags)
    reading = {
        "missing": flags["missing"] or (),
        "sheet": flags["sheet"],
        "expected": forecast.inputs,
    }
    parts = read_in_parts(flags["points"], flags["encoding"], flags["decimal"], **reading)
    # Kept on disk until the last row has been read, so that an error leaves no half of a table.
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as spool:
        for table in parts:
            names, rows = output.as_rows(forecast.columns(table))
            spool.write(csv_text(None if table.first_row else names, rows))
        forecast.warn_if_far()
        spool.seek(0)
        while output.is_first_rank() and (text := spool.read(2**20)):
            output.show(text)
