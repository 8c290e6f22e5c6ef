"""Files as programs write them all give the clean file's runs."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

from torchgpd.data.tables import (
    TableWarning,
    find_roles,
    read_in_parts,
    read_table,
    reading,
    shared_roles,
)

pytestmark = pytest.mark.filterwarnings("error")
RUNS = np.random.default_rng(0).uniform(0.2, 2, (12, 3)).round(4)
NAMES = "speed", "pitch", "thrust"


def rows(pattern="{0},{1},{2}", part=slice(None)):
    """The runs as lines. In the pattern, ``i`` counts them from 0 and ``k`` from 1."""
    lines = [pattern.format(*run, i=i, k=i + 1) + "\n" for i, run in enumerate(RUNS)]
    return "".join(lines[part])


def wrapped(values, length):
    lines = (values[start : start + length] for start in range(0, len(values), length))
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


HEAD = slice(6)
TAIL = slice(6, None)
SPACED = "{0} {1} {2}"
CSV = "speed,pitch,thrust\n"
TECPLOT = "VARIABLES = speed pitch thrust\n"
QUIET = {
    "polar": "  Solver 6.9\n\n Polar for: blade\n 1 1 Reynolds fixed\n xtr = 1.000 (top)\n\n"
    "  speed  pitch  thrust\n ------ ------ ------\n" + rows(" {0}  {1}  {2}"),
    "rulers": "=======\nspeed pitch thrust\n=======\n" + rows(SPACED) + "*******\n",
    "markdown": "| speed | pitch | thrust |\n|:--|--:|---|\n" + rows("| {0} | {1} | {2} |"),
    "boxed": "+---+---+---+\n| speed | pitch | thrust |\n+---+---+---+\n"
    + rows("| {0} | {1} | {2} |"),
    "tecplot": 'TITLE = "a, b"\nVARIABLES = "speed"\n"pitch"\n"thrust"\nZONE T="1"\n I=6, J=1\n'
    + rows(SPACED, HEAD)
    + "ZONE I=6, F=POINT\n"
    + rows(part=TAIL),
    "bare tecplot": "variables = speed, pitch, thrust\n" + rows(SPACED),
    "continued tecplot": 'VARIABLES = \\\n"speed", \\\n"pitch","thrust"\nZONE T=Feb\n' + rows(),
    "tecplot over lines": "# note\n" * 30 + "VARIABLES =\nspeed,\npitch thrust\n" + rows(),
    "wrapped tecplot": TECPLOT + "ZONE T=Block1\n" + rows("{0} {1}\n {2}"),
    "tecplot in fives": TECPLOT + "ZONE I=4, J=3, F=POINT\n" + wrapped(RUNS.ravel(), 5),
    "tecplot in sixes": TECPLOT + "ZONE F=POINT\n" + wrapped(RUNS.ravel(), 6),
    "tecplot remarks": TECPLOT + rows("1*{0} {1} {2} # 2 more"),
    "vector": "x thrust\n" + rows("({0} {1}) {2}"),
    "vector with tabs": "# x [m]\tthrust\n" + rows("({0} {1})\t{2}"),
    "list": "x,thrust\n" + rows('"[{0}, {1}]",{2}'),
    "bare list": "x,thrust\n" + rows("[{0},{1}],[{2}]"),
    "european vector": "x;thrust\n" + rows("({0} {1});{2}").replace(".", ","),
    "named entries": "# Forces\n# CofR : (0 0 0)\n# (speed pitch)\tthrust\n"
    + rows("({0} {1})\t{2}"),
    "entries named bare": "# speed pitch thrust\n" + rows("({0} {1}) {2}"),
    "quoted label": "case," + CSV + rows('"c{i}",{0},{1},{2}').replace("c4", "#c4"),
    "r": '"speed" "pitch" "thrust"\n' + rows('"{k}" {0} {1} {2}'),
    "r unquoted": "speed\tpitch\tthrust\n" + rows("{k}\t{0}\t{1}\t{2}"),
    "r csv": '"","speed","pitch","thrust"\n' + rows('"{k}",{0},{1},{2}'),
    "savetxt": "# speed, pitch, thrust\n" + rows(SPACED),
    "savetxt commas": "# speed pitch thrust\n" + rows(),
    "decimal commas": "# speed case pitch thrust\n" + rows("{0} c{i} {1} {2}").replace(".", ","),
    "described": "# speed pitch thrust\n# written by hand\n" + rows(SPACED),
    "described above": "# blade study three\n# speed pitch thrust\n" + rows(SPACED),
    "commented units": "# speed pitch thrust\n# m/s deg N\n" + rows(SPACED),
    "units": CSV + "m/s,deg,N\n" + rows(),
    "spaced units": "speed [m/s] pitch (deg) thrust [N]\n" + rows(SPACED),
    "inline": CSV + rows("{0},{1},{2} # again, later", HEAD) + rows("{0},{1},{2}! ok", TAIL),
    "tabs and spaces": "speed\tpitch\tthrust\n"
    + rows("{0}\t{1}\t{2}", HEAD)
    + rows("{0} \t {1}  {2}", TAIL),
    "fluent": '("speed" "pitch" "thrust")\n' + rows(SPACED),
    "to_string": "    speed   pitch  thrust\n" + rows("{i}  {0}  {1}  {2}"),
    "hash labels": "case," + CSV + rows("#{i},{0},{1},{2}"),
    "joined": "," + CSV + rows("{i},{0},{1},{2}", HEAD) + "," + CSV + rows("0,{0},{1},{2}", TAIL),
    "reordered": CSV + rows(part=HEAD) + "\nthrust,speed,pitch\n" + rows("{2},{0},{1}", TAIL),
    "reordered comment": "# speed pitch thrust\n"
    + rows(SPACED, HEAD)
    + "# Pitch Speed Thrust\n"
    + rows("{1} {0} {2}", TAIL),
    "wrapped heading": '"speed\n[m/s]",pitch,thrust\n' + rows(),
    "wrapped remark": "speed,pitch,thrust,remark\n" + rows('{0},{1},{2},"one\n{i} two"'),
    "a case called max": "case," + CSV + rows("c{i},{0},{1},{2}").replace("c11", "max"),
}


def numbers(path, **options):
    table = read_table(path, expected=["thrust"], **options)
    roles = find_roles(table, "thrust")
    runs = roles.read(table.without_blank_runs(roles.inputs, ["thrust"]))
    return np.column_stack([*runs.x, runs.y[0]])


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "runs.txt").write_text(text, encoding)
        return tmp_path / "runs.txt"

    return save


@pytest.mark.parametrize("name", QUIET)
def test_an_ordinary_file_gives_the_clean_runs_without_a_word(saved, name):
    assert np.array_equal(numbers(saved(QUIET[name])), RUNS)


def summary(label, statistic):
    return f"{label}," + ",".join(f"{value:.4g}" for value in statistic(RUNS, axis=0)) + "\n"


LABELLED = "case," + CSV + rows("c{i},{0},{1},{2}")
NOTED = {
    "total": (LABELLED + summary("Grand Total", np.sum), "line 14 was left out"),
    "statistics": (LABELLED + summary("mean", np.mean) + summary("Max:", np.max), "lines 14, 15"),
    "described": (LABELLED + summary("std", np.std) + "25%,1,1,1\nAvg,,,\n", "lines 14, 15, 16"),
    "among numbers": (CSV + rows() + "Average,,1.1\n", "line 14 was left out"),
    "unlabelled": (CSV + rows() + summary("", np.sum)[1:], "line 14 was left out"),
    "footer": (CSV + rows() + "End of file\n", "line 14 was read as a footer"),
    "struck out": (CSV + "# 0.5,0.5,0.5\n" + rows(), "line 2 was read as a comment"),
    **{
        f"label {label}": (LABELLED.replace("c4", label), "line 6 was read as a run")
        for label in ("!x", "%open", "//share/a", "#best")
    },
    "struck-out label": (LABELLED + "!c12,1,1,1\n# x,1,1,1 # bad\n", "14, 15 were read as a comm"),
    "struck out among text": (
        "a,b,c," + CSV + rows("p,q,r,{0},{1},{2}") + "#p,q,r,1,1,1\n",
        "line 14 was read as a comment",
    ),
    "failed run's label": (LABELLED + "#c12,1,,1\n", "line 14 was read as a comment"),
    "every label": (LABELLED.replace("\nc", "\n#ff"), "and 7 more were read as a run"),
    "unstated packing": (TECPLOT + wrapped(RUNS.ravel(), 5), "read point by point"),
    "crashed": (CSV + rows() + "1.5,,\n", "left out line 14"),
}


@pytest.mark.parametrize("text, message", NOTED.values(), ids=NOTED)
def test_no_row_is_left_out_in_silence(saved, text, message):
    with pytest.warns(TableWarning, match=message):
        assert np.array_equal(numbers(saved(text)), RUNS)


@pytest.mark.parametrize(
    "text, message",
    [
        (CSV + rows() + "speed,pitch,torque\n" + rows(), "line 14: a second table begins"),
        (
            "# speed pitch thrust\n" + rows(SPACED) + "# speed pitch torque\n" + rows(SPACED),
            "line 14",
        ),
        (
            "speed,pitch [deg],thrust\n" + rows() + "speed,pitch [rad],thrust\n" + rows(),
            "in rad here",
        ),
        ("VARIABLES = speed pitch thrust\nZONE I=12, DATAPACKING=BLOCK\n" + rows(), "=POINT"),
        (CSV + rows() + "1,1,diverged\n", "line 14.*pass --missing 'diverged'"),
        (CSV + rows() + '1,1,"2\n', "quote left open"),
        ("# speed pitch thrust\n" + rows(SPACED) + "# p v thrust\n" + rows(SPACED), "second table"),
        ("case\ta\tthrust\n" + rows("run {i}\t{0}\t{1}") + "run 13\t0.5\n", "line 14: 2 cells"),
        (TECPLOT + "ZONE I=12\n" + wrapped(RUNS.T.ravel(), 12), "one variable after another"),
        (TECPLOT + "ZONE I=12, VARSHARELIST=([1]=1)\n" + rows("{1} {2}"), "shared variables"),
        (TECPLOT + rows() + "1 2\n" + rows(), "line 14: 2 values for 3"),
        (TECPLOT + "ZONE F=POINT\n" + (rows() + "1 2\n") * 3, "line 15: 2 values for 3"),
        (TECPLOT + "ZONE I=13\n" + rows("{0} {1}\n{2}"), "cut short"),
        (TECPLOT + rows("{0} {1}\n{2}") + "1 1\noops\n", "line 2: 2 values|line 27"),
        (CSV + rows() + "1,1,1//2\n", "'1//2' is not a number"),
        (
            "x thrust\n" + rows("{0} ({1} {2})"),
            "thrust is a vector. Name one of thrust_0, thrust_1",
        ),
        (CSV + "1" * 2 * 10**6, "limit of 1,000,000 characters"),
    ],
    ids=range(17),
)
def test_what_would_be_misread_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        numbers(saved(text))


@pytest.mark.parametrize(
    "code, written", [("-999", "-999.0"), ("1e30", "1.0E+30"), ("9999", "9999")]
)
def test_a_code_of_failure_is_suspected_or_declared(saved, code, written):
    path = saved(CSV + rows() + f"1,1,{written}\n")
    with pytest.warns(TableWarning, match="line 14: thrust is .* --missing"):
        assert numbers(path)[-1, -1] == float(code)
    assert np.isnan(numbers(path, missing=[code])[-1, -1])


@pytest.mark.parametrize("pattern", ["{0},{1},{2}", SPACED])
@pytest.mark.parametrize(
    "text",
    ["-1.#IND", "1.#QNAN0", "1.#INF00", "-1.#IND00e+000", "1.#J", "1.$", "-nan(ind)", "NaNQ"],
)
def test_a_runtimes_nan_is_a_failed_run(saved, text, pattern):
    path = saved(pattern.format(*NAMES) + "\n" + rows(pattern) + pattern.format(1, 1, text))
    with pytest.warns(TableWarning, match="line 14: thrust is .* missing"):
        assert np.isnan(numbers(path)[-1, -1])


def test_tecplot_repeats_a_value_and_keeps_its_line_numbers(saved):
    table = read_table(saved(TECPLOT + "ZONE I=2\n2*0.1\n3\n3*4\n"))
    assert table.rows == [["0.1", "0.1", "3"], ["4", "4", "4"]]
    assert table.lines == [3, 5]


def test_a_vector_stands_for_its_entries(saved):
    text = "speed pitch force\n" + rows("{0} {1} ({2} 0 {k})") + "1 1 nan\n"
    table = read_table(saved(text))
    each = shared_roles(table, ["force"])
    assert [roles.target for roles in each] == ["force_0", "force_1", "force_2"]
    assert np.array_equal(each[0].read(table).y[0], [*RUNS[:, 2], np.nan], equal_nan=True)
    one = find_roles(table, "force_0")
    assert one.inputs == ["speed", "pitch"]
    assert one.passed_over == ["force_1 (another output)", "force_2 (another output)"]
    assert find_roles(table, "pitch", ignore=["force"]).inputs == ["speed"]


@pytest.mark.parametrize(
    "header, vector, first",
    [
        ("force(pressure viscous)", "(({2} 0) (1 {k}))", "force_0"),
        ("(force_x force_y force_z)", "({2} 0 {k})", "force_x"),
    ],
)
def test_a_header_may_name_the_parts_of_a_vector(saved, header, vector, first):
    table = read_table(saved(f"# speed pitch {header}\n" + rows("{0} {1} " + vector)))
    assert shared_roles(table, ["force"])[0].target == first
    roles = find_roles(table, first)
    assert roles.inputs == ["speed", "pitch"]
    assert roles.read(table).y[0] == RUNS[:, 2].tolist()


@pytest.mark.parametrize("cell", ["(64, 64)", "(0.5, 1.5]", "(32,8)", "(1,234.5)", "(0.5)"])
def test_a_label_or_an_amount_in_brackets_is_no_vector(saved, cell):
    assert read_table(saved(f"a;b;c\n1;2;{cell}\n")).rows == [["1", "2", cell]]


def test_a_failed_run_loses_its_partials_and_a_spreadsheet_error_is_missing(saved):
    table = read_table(saved("a,f,df_da\n1,2,3\n2,FAILED,0\n3,#VALUE!,4\n"), missing=["failed"])
    with pytest.warns(TableWarning, match="line 4: f is #VALUE!"):
        assert str(find_roles(table, "f").read(table).y) == "[[2.0, nan, nan], [3.0, nan, 4.0]]"


@pytest.mark.parametrize(
    "encoding, names",
    [
        ("gbk", "速度,推力"),
        ("shift_jis", "速さ,推力"),
        ("big5", "速度,推力"),
        ("cp949", "속도,추력"),
        ("koi8-r", "скорость,тяга"),
    ],
)
def test_legacy_encodings(saved, encoding, names):
    path = saved(f"{names}\n" + rows("{0},{2}"), encoding)
    _, target = names.split(",")
    with pytest.warns(TableWarning, match="--encoding"):
        told = read_table(path, expected=[target])
        untold = read_table(path)
    assert told.numbers(told.require(target)) == untold.numbers(1) == RUNS[:, 2].tolist()
    with pytest.raises(ValueError, match="--encoding"):
        untold.require("other")


def test_a_workbook(tmp_path):
    path = tmp_path / "runs.xlsx"
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    for title, scale in ("first", 1), ("second", 2):
        sheet = book.create_sheet(title)
        sheet.append(["Blade study"])
        sheet.append([])
        sheet.append([None, *NAMES, "remark"])
        for run in scale * RUNS:
            sheet.append([None, *run])
    book.save(path)
    with pytest.warns(TableWarning, match="'first' was read, and not 'second'"):
        assert np.array_equal(numbers(path), RUNS)
    assert np.array_equal(numbers(path, sheet="second"), 2 * RUNS)
    with pytest.raises(ValueError, match="no sheet 'secnod'. Did you mean 'second'"):
        numbers(path, sheet="secnod")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("padding", bytes(201 * 10**6))
    with pytest.raises(ValueError, match="limit of 200 MB"):
        numbers(path)


def test_a_long_table_is_refused_whole_but_read_in_parts(saved, monkeypatch):
    path = saved("a;b\n0,5;1\n" + "1,250;2\n" * 300)
    monkeypatch.setattr(reading, "MAX_ROWS", 200)
    monkeypatch.setattr(reading, "_CELLS_IN_A_PART", 200)
    with pytest.raises(ValueError, match=re.escape("200 rows")):
        read_table(path)
    parts = list(read_in_parts(path))
    assert [part.first_row for part in parts] == [0, 100, 200, 300]
    assert sum(sum(part.numbers(0)) for part in parts) == 375.5


def test_the_shared_tables(data_path):
    def read(name, target="f"):
        table = read_table(data_path(f"../tables/{name}"), expected=[target])
        runs = shared_roles(table, [target])[0].read(table)
        return np.column_stack([*runs.x, runs.y[0]])

    clean = read("clean.csv")
    for name in "tecplot_continued.dat", "solver_history.dat", "study_export.csv":
        assert np.array_equal(read(name), clean)
    assert np.array_equal(read("openfoam_vector.dat", "force"), clean)
    assert np.array_equal(read("hidden_sheet.xlsx")[:, 2], clean[:, 2])
    with pytest.warns(TableWarning, match="line 6 was read as a run"):
        assert np.array_equal(read("bang_label.csv"), clean)
    with pytest.warns(TableWarning, match="taken as missing"):
        assert np.isnan(read("msvc_nan.csv")[12:, 2]).tolist() == [True, True]
    assert read("fortran_exponent.dat")[-1, 1] == 1e-101
    assert read("one_text_cell.xlsx")[[2, 8], 0].tolist() == [1.5, 1.967]
    with pytest.raises(ValueError, match="never calculated"):
        read("unsaved_formulas.xlsx")


def test_a_point_to_predict_at_may_be_the_mean_of_the_others(saved):
    (part,) = read_in_parts(saved("name,a\nlow,1\nmean,2\nhigh,3\n"))
    assert part.numbers(1) == [1, 2, 3]
