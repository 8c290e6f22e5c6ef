"""Files to named columns, and those columns' roles. It needs no PyTorch.

``reading`` makes a ``Table`` of cells from a file, in three steps: ``read_formats``,
``read_workbook`` or ``read_tecplot`` gives its lines, ``read_header`` finds the header and the
delimiter, and ``read_rows`` picks out the runs. ``summaries`` and ``vectors`` then tidy the table.

``role_finder`` decides which columns are inputs, partials and error bars, with the help of
``role_partials``, ``role_bookkeeping`` and ``role_clues``. Its result is a ``Roles``, which reads
their numbers.

Both use ``cells``, ``names``, ``numbers`` and ``text``.
"""

from torchgpd.data.tables.cells import typed_cell
from torchgpd.data.tables.names import split_unit
from torchgpd.data.tables.patterns import matching_targets
from torchgpd.data.tables.read_formats import read_text
from torchgpd.data.tables.reading import (
    has_numbers,
    missing_codes,
    read_in_parts,
    read_table,
    table_from_cells,
)
from torchgpd.data.tables.role_bookkeeping import label_columns
from torchgpd.data.tables.role_clues import MAX_LEVELS
from torchgpd.data.tables.role_finder import find_roles, shared_roles
from torchgpd.data.tables.role_partials import PartialNames, inputs_of_partials, partial_name
from torchgpd.data.tables.roles import Roles, Runs, read_points
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import TableWarning, check_keys, choice, csv_text, printable

__all__ = [
    "MAX_LEVELS",
    "PartialNames",
    "Roles",
    "Runs",
    "Table",
    "TableWarning",
    "check_keys",
    "choice",
    "missing_codes",
    "csv_text",
    "find_roles",
    "has_numbers",
    "inputs_of_partials",
    "label_columns",
    "matching_targets",
    "partial_name",
    "printable",
    "read_in_parts",
    "read_points",
    "read_table",
    "read_text",
    "shared_roles",
    "split_unit",
    "table_from_cells",
    "typed_cell",
]
