"""Files to named columns and their roles. It needs no PyTorch."""

from torchgpd.tables.columns import Roles, Runs, find_roles, partial_name, read_points, shared_roles
from torchgpd.tables.table import Table, read_table
from torchgpd.tables.text import check_keys, choice, csv_text, printable, read_text

__all__ = [
    "Roles",
    "Runs",
    "Table",
    "check_keys",
    "choice",
    "csv_text",
    "find_roles",
    "partial_name",
    "printable",
    "read_points",
    "read_table",
    "read_text",
    "shared_roles",
]
