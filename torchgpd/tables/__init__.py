"""Files to named columns and their roles. It needs no PyTorch."""

from torchgpd.tables.clues import label_columns
from torchgpd.tables.columns import Roles, Runs, read_points
from torchgpd.tables.decoding import read_text
from torchgpd.tables.partials import inputs_of_partials, partial_name
from torchgpd.tables.reading import has_numbers, read_in_parts, read_table
from torchgpd.tables.roles import find_roles, shared_roles
from torchgpd.tables.table import Table
from torchgpd.tables.text import TableWarning, check_keys, choice, csv_text, printable

__all__ = [
    "Roles",
    "Runs",
    "Table",
    "TableWarning",
    "check_keys",
    "choice",
    "csv_text",
    "find_roles",
    "has_numbers",
    "inputs_of_partials",
    "label_columns",
    "partial_name",
    "printable",
    "read_in_parts",
    "read_points",
    "read_table",
    "read_text",
    "shared_roles",
]
