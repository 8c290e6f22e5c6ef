"""A random table, written in a random dialect, reads back equal."""

import csv
import io
import math
import random

import openpyxl
import pytest

from torchgpd.data.tables import read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(not UTF-8|taken as missing)")
SEEDS = range(150)
NAMES = ["speed", "Höhe", "x1", "wing_load", "T", "alpha"]
LABELS = ["up", "déployé", "case-7", "a#1", "50%"]
PHRASES = ["flap up", "a, b", 'a 5" pipe', "x;y"]  # These need quotes, in some dialects.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def random_table(rng, labels):
    """Names and columns. The first column has no gaps, so that each row has a number."""
    length = rng.randint(2, 12)
    draws = [
        lambda: rng.uniform(-1, 1) * 10.0 ** rng.randint(-200, 200),
        lambda: round(rng.uniform(1, 9), 3),  # Like thousands, under the other decimal mark.
        lambda: round(rng.uniform(-1e5, 1e5), 2),
        lambda: float(rng.randint(-5, 5)),
    ]
    names = rng.sample(NAMES, rng.randint(2, len(NAMES)))
    columns = [[draw() for _ in range(length)] for draw in rng.choices(draws, k=len(names))]
    columns[0][0] = 0.5  # It shows the decimal mark.
    if rng.random() < 0.3:
        columns[-1][rng.randrange(length)] = math.nan
    if labels and rng.random() < 0.5:
        place = rng.randint(0, len(names))
        names.insert(place, "flap")
        columns.insert(place, rng.choices(labels, k=length))
    return names, columns


def fortran(value):
    mantissa, exponent = f"{value:.16E}".split("E")
    return mantissa + ("D" if abs(int(exponent)) < 100 else "") + exponent


def as_text(rng, columns, gaps, mark=".", may_group=False):
    """The rows, with each number in a form that keeps all its digits."""
    forms = [repr, "{:.16e}".format, "{:+.17G}".format, fortran]
    form = rng.choice([*forms, "{:,}".format] if may_group else forms)
    marks = str.maketrans(".,", ",." if mark == "," else ".,")
    gap = rng.choice(gaps)

    def text(value):
        if isinstance(value, str):
            return value
        return gap if math.isnan(value) else form(value).translate(marks)

    return [list(map(text, row)) for row in zip(*columns)]


def save_text(rng, path, lines):
    end = rng.choice(["\n", "\r\n", "\r"])
    path.write_bytes((end.join(lines) + end * rng.randint(0, 2)).encode(rng.choice(ENCODINGS)))


def delimited(rng, path):
    names, columns = random_table(rng, LABELS + PHRASES)
    rows = as_text(rng, columns, ["", "NaN", "#N/A"], rng.choice(".,"), may_group=True)
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting).writerows([names, *rows])
    preamble = rng.choice([[], ["Results of the study", ""], ["# written by a solver"]])
    save_text(rng, path, preamble + text.getvalue().splitlines())
    return names, columns


def aligned(rng, path):
    names, columns = random_table(rng, LABELS)
    rows = as_text(rng, columns, ["nan", "-1.#IND", "*****"], rng.choice(".,"))
    width = rng.choice([0, 26])
    header, *lines = (" ".join(cell.rjust(width) for cell in row) for row in [names, *rows])
    save_text(rng, path, [rng.choice(["", "# ", "%"]) + header, *lines])
    return names, columns


def markdown(rng, path):
    names, columns = random_table(rng, LABELS + PHRASES[:2])
    rows = [names, ["---"] * len(names), *as_text(rng, columns, ["", "n/a"])]
    save_text(rng, path, [f"| {' | '.join(row)} |" for row in rows])
    return names, columns


def tecplot(rng, path):
    names, columns = random_table(rng, labels=None)
    rows = as_text(rng, columns, ["NaN", "1.#QNAN"])
    values = [cell for row in rows for cell in row]
    length = rng.choice([len(names), rng.randint(1, 9)])
    separator = rng.choice([" ", ", ", "\t"])
    variables = rng.choice([", ", " ", "\n", ", \\\n"]).join(f'"{name}"' for name in names)
    header = f'TITLE = "runs"\nVARIABLES = {variables}\nZONE I={len(rows)}, DATAPACKING=POINT'
    lines = [separator.join(values[k : k + length]) for k in range(0, len(values), length)]
    save_text(rng, path, header.splitlines() + lines)
    return names, columns


def workbook(rng, path):
    names, columns = random_table(rng, LABELS + PHRASES)
    mark = rng.choice(".,")

    def cell(value):
        if isinstance(value, str):
            return value
        if math.isnan(value):
            return None
        return f"{value:.15e}".replace(".", mark) if rng.random() < 0.2 else value

    # A workbook keeps 16 digits.
    columns = [[v if isinstance(v, str) else float(f"{v:.15e}") for v in own] for own in columns]
    book = openpyxl.Workbook()
    margin = [None] * rng.randint(0, 2)
    for row in [names, *(map(cell, row) for row in zip(*columns))]:
        book.active.append([*margin, *row])
    book.save(path)
    return names, columns


@pytest.mark.parametrize("write", [delimited, aligned, markdown, tecplot, workbook])
def test_a_table_reads_back_equal(tmp_path, write):
    path = tmp_path / "runs"
    for seed in SEEDS[:30] if write is workbook else SEEDS:
        names, columns = write(random.Random(seed), path)
        table = read_table(path)
        assert [name for name in table.names if name] == names, seed
        for name, column in zip(names, columns):
            read = table.labels if name == "flap" else table.numbers
            assert str(read(table.require(name))) == str(column), seed
