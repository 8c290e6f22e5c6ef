"""``torchgpd predict``."""

from pathlib import Path
from typing import Any

from torchgpd.tables import csv_text, read_table


def run(flags: dict[str, Any]) -> None:
    table = read_table(Path(flags["points"]), flags["encoding"], flags["decimal"])

    from torchgpd.cli import output
    from torchgpd.cli.forecast import Forecast

    columns = Forecast(flags).columns(table)
    if output.is_first_rank():
        output.show(csv_text(*output.as_rows(columns)))
