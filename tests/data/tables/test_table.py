"""A table's cells give the same numbers however they were written."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchgpd.data.tables import numbers, read_table, reading
from torchgpd.data.tables.text import csv_cell, printable

CLEAN = "span,Höhe,lift\n0.5,1200.25,0.001\n-1.25,3.5,\n2.0,7.0,-4.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FULL = CLEAN.replace("3.5,\n", "3.5,NaN\n")
FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": EUROPEAN,
    "grouped": EUROPEAN.replace("1200", "1.200"),
    "sep line": "sep=;\n" + EUROPEAN,
    "quoted": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": re.sub(r"(?m)^", "  ", FULL.replace(",", "    ")),
    "numpy": "# run 7\n# " + FULL.replace(",", " "),
    "fortran": CLEAN.replace("0.001", "1.0D-03"),
    "title": "Wind tunnel, run 7,\n\n# checked\n" + CLEAN + "# end\n",
    "title with a number": "Results of run 7\n" + FULL.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "headers": CLEAN.replace("span,Höhe,lift", " SPAN , höhe,Lift "),
    "units": CLEAN.replace("lift\n", "lift\n[m],[m],[N]\n"),
    "trailing": CLEAN.replace("\n", ",\n"),
    "minus": CLEAN.replace("-", "\u2212"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(tmp_path, content):
    found = read(tmp_path, content)
    columns = [found.numbers(found.require(name)) for name in ("span", "Höhe", "lift")]
    assert str(columns) == str([[0.5, -1.25, 2.0], [1200.25, 3.5, 7.0], [0.001, math.nan, -4.5]])


@pytest.mark.parametrize(
    "content, message",
    [
        ("a,b\n1,2\n3,oops\n", r"line 3 \(row 2\), column 'b': 'oops' is not a number"),
        ("a,b\n1,2\n3,1e999\n", "infinite"),
        ("a,b\n1,2\n3\n", "line 3: 1 cells"),
        ("a,b\n1,2\n3,4,5\n", "line 3: 3 cells"),
        ("a\tb\n1\t1,234\n", "decimal mark or a thousands separator"),
        ("a;b\n1,5;1.234\n", "decimal mark or a thousands separator"),
        ("a;b\n1;2,5\n1;2.5\n", "with the decimal mark ','"),
        ('a,b\n0.5,1.967\n0.25,"1,5"\n', "'1.967' could hold .* also has '1,5'"),
        ("a\tb\n1\t1.967\n2\t1,5\n", "'1.967' could hold"),
        ("a,b\n1,2\n3,(4.5)\n", "If it is negative, put a minus sign"),
        ("b,b\n1,2\n", "could each be 'b'"),
        ("a,bb\n1,2\n", "no column 'b'. Did you mean 'bb'"),
        ("1,2\n3,4\n", "no header"),
        ("\n", "is empty"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        found = read(tmp_path, content)
        found.numbers(found.require("b"))


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a\tb\n1\t1,234\n", decimal=".").numbers(1) == [1234]
    assert read(tmp_path, "a,ток\n1,2\n".encode("koi8-r"), encoding="koi8-r").names == ["a", "ток"]
    assert read(tmp_path, "T,t\n1,2\n").require("t") == 1


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reading.MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_table(tmp_path / "huge.csv")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_round_trip(value):
    assert numbers.parse(repr(value), ".") == value
    assert numbers.parse(f"{value:.17E}".replace("E", "D").replace(".", ","), ",") == value


def test_fortran_drops_the_letter_of_a_long_exponent():
    for text, value in ("0.100-100", 1e-101), ("-2.5+123", -2.5e123), (".12345-300", 1.2345e-301):
        assert numbers.parse(text, ".") == value
    for label in "2024-101", "10-200", "5-100", "12.5-100", "0.5-010":
        assert not numbers.is_number(label)


def test_text_stays_text():
    assert csv_cell("=1+1") == "'=1+1"
    assert csv_cell("cd") == "cd"
    assert printable("\x1b[2Jö\u202e") == r"\x1b[2Jö\u202e"
