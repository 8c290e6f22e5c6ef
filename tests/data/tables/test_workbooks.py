"""A workbook's cells, and a frame's, keep their types."""

import zipfile

import openpyxl
import pandas as pd
import pytest

from torchgpd.data.sources import table_and_roles
from torchgpd.data.tables import TableWarning, find_roles, read_table

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [["a", "f"], [1.967, 2.5], [1.25, 3.125], [2.125, 4.5]]


@pytest.fixture
def saved(tmp_path):
    def save(rows, hidden=None, replacements=()):
        """The ``replacements`` in the sheet's XML give what other programs write."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        if hidden:
            sheet = book.create_sheet("old", 0)
            sheet.sheet_state = "hidden"
            for row in hidden:
                sheet.append(row)
            book.active = 1
        book.save(tmp_path / "plain.xlsx")
        path = tmp_path / "runs.xlsx"
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as copy:
            for name in plain.namelist():
                xml = plain.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for old, new in replacements:
                    xml = xml.replace(old, new)
                copy.writestr(name, xml)
        return path

    return save


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_numeric_cell_keeps_its_value(saved, decimal):
    rows = [*ROWS, ["1,5", 1.001]]
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    for source in saved(rows), frame:
        table, _ = table_and_roles(source, ["f"], None, (), None, (), decimal=decimal)
        assert table.numbers(0) == [1.967, 1.25, 2.125, 1.5]
        assert table.numbers(1) == [2.5, 3.125, 4.5, 1.001]


def test_numeric_cells_do_not_settle_a_text_cell(saved):
    with pytest.raises(ValueError, match="'1,500' could hold"):
        read_table(saved([*ROWS, ["1,500", 1]])).numbers(0)


@pytest.mark.parametrize("replacements", [(), [("<v/>", "<v>0</v>")]], ids=["none", "zero"])
@pytest.mark.parametrize("row", [[3, "=A5*2"], ["=A4+1", 3], ["=A4+1", "=A5*2"]])
def test_a_formula_that_was_never_calculated_is_refused(saved, row, replacements):
    table = read_table(saved([*ROWS, row], replacements=replacements))
    with pytest.raises(ValueError, match="line 5.*never calculated. Open .* save it"):
        find_roles(table, "f").read(table.without_blank_runs(["a"], ["f"]))


def test_a_formula_that_is_not_needed_need_not_be_calculated(saved):
    rows = [[*row, "=1+1"] for row in ROWS[1:]]
    with pytest.warns(TableWarning, match="line 5 was left out"):
        table = read_table(saved([["a", "f", "g"], *rows, ["Total", "=SUM(B2:B4)"]]))
    assert find_roles(table, "f", ignore=["g"]).read(table).y[0] == [2.5, 3.125, 4.5]
    with pytest.raises(ValueError, match="column 'g': its formula"):
        find_roles(table, "f").read(table)


def test_a_formula_gives_its_saved_value(saved):
    replacements = [
        ("<f>A5*2</f><v/>", "<f>A5*2</f><v>6</v>"),
        ("<f>A6*2</f><v/>", "<f>A6*2</f><v>0</v>"),
        ('<c r="B7">', '<c r="B7" t="str">'),
    ]
    path = saved([*ROWS, [3, "=A5*2"], [0, "=A6*2"], [4, '=""']], replacements=replacements)
    assert str(read_table(path).numbers(1)[3:]) == "[6.0, 0.0, nan]"


def test_a_hidden_sheet_is_read_only_by_name(saved):
    old = [["a", "f"], [1, 2], [3, 4]]
    path = saved(ROWS, hidden=old)
    assert read_table(path, expected=["f"]).numbers(1) == [2.5, 3.125, 4.5]
    assert read_table(path, sheet="old").numbers(1) == [2, 4]
    with pytest.raises(ValueError, match="Name the hidden 'old' with --sheet"):
        read_table(saved([["Notes"]], hidden=old))
