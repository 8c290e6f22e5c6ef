"""Which column is which, and a warning wherever that is in doubt."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from torchgpd.data.tables import (
    TableWarning,
    find_roles,
    read_table,
    shared_roles,
    table_from_cells,
)

pytestmark = pytest.mark.filterwarnings("error")
SPEED, PITCH, OTHER = np.random.default_rng(0).uniform(1, 2, (3, 20))
SLOPES = 2 * SPEED * PITCH, SPEED**2


def table(more=(), headings=("speed", "pitch", "thrust")):
    columns = dict(zip(headings, (SPEED, PITCH, SPEED**2 * PITCH))) | dict(more)
    rows = [list(map(str, row)) for row in zip(*columns.values())]
    return table_from_cells(Path("runs"), list(columns), rows, ())


def partials(found, **options):
    roles = find_roles(found, "thrust", **options)
    assert roles.inputs == ["speed", "pitch"]
    return roles.read(found).y[1:]


# {0} is an input's name, and {1} the same with a capital.
SPELLINGS = [
    "dthrust_d{0}",
    "dthrust/d{0}",
    "d(thrust)/d({0})",
    "∂thrust/∂{0}",
    "dThrustD{1}",
    "dthrust.d{0}",
    "d_thrust_d_{0}",
    "D(thrust, {0})",
    "D[thrust,{0}]",
    "thrust_wrt_{0}",
    "grad_{0}",
    "grad[{0}]",
    "Gradient {1}",
    "grad_thrust_{0}",
    "thrust_grad_{0}",
    "{0}_grad",
    "sens_{0}",
    "d/d{0}",
    "dthrust/d{0} [N]",
    "d thrust / d {0}",
]


@pytest.mark.parametrize("pattern", SPELLINGS)
def test_spellings_of_partials(pattern):
    names = (pattern.format(name, name.title()) for name in ("pitch", "speed"))
    assert np.array_equal(partials(table(zip(names, SLOPES[::-1]))), SLOPES)


@pytest.mark.parametrize(
    "names",
    ["dthrust_ds dthrust_dp", "dT_dspeed dT_dpitch", "df/dspeed df/dpitch", "grad_0 grad_1"],
)
def test_a_guess_is_named(names):
    with pytest.warns(
        TableWarning, match=f"took {names.split()[0]} as dthrust/dspeed.*--gradients"
    ):
        assert np.array_equal(partials(table(zip(names.split(), SLOPES))), SLOPES)


@pytest.mark.parametrize("name", ["grad_q", "dq/dz", "dtorque_dspeed", "thrust_speed", "dpitch"])
def test_what_looks_like_a_partial_and_is_not_used_draws_a_warning(name):
    with pytest.warns(TableWarning, match=f"{name} looks like a partial.*--gradients"):
        assert not any(find_roles(table({name: OTHER}), "thrust").partials)


def test_partials_can_be_named():
    found = table(zip(["g1", "g2"], SLOPES))
    for gradients in ["g1", "g2"], ["pitch=g2", "speed=g1"]:
        assert np.array_equal(partials(found, gradients=gradients), SLOPES)
    assert partials(found, gradients=["-", "g2"], ignore=["g1"])[0] is None
    assert partials(table({"dthrust_dspeed": OTHER}), gradients=["none"]) == [None, None]
    both = shared_roles(
        table({"torque": OTHER, "g": SPEED}), ["thrust", "torque"], gradients=["torque/pitch=g"]
    )
    assert [list(roles.partials) for roles in both] == [[None, None], [None, "g"]]
    with pytest.raises(ValueError, match="needs 3 columns, one for each of speed, pitch, g2"):
        partials(found, gradients=["g1"])


@pytest.mark.parametrize(
    "name", ["Run #", "eval_id", "case no.", "Iter", "", "Unnamed: 0", "job-number"]
)
def test_counters_are_left_out_and_listed(name):
    roles = find_roles(table({name: [*range(1, 11)] * 2}), "thrust")
    assert roles.inputs == ["speed", "pitch"]
    assert roles.passed_over[0].endswith("(row labels)")


def test_a_clock_is_left_out_unless_it_is_the_only_input():
    stamps = 1_700_000_000 + 600 * np.arange(20)
    roles = find_roles(table({"time": stamps, "wall time": OTHER}), "thrust")
    assert roles.inputs == ["speed", "pitch"]
    roles = find_roles(table({"time": stamps}), "thrust", ignore=["speed", "pitch"])
    assert roles.inputs == ["time"]


@pytest.mark.parametrize(
    "name", ["time", "slope", "depth", "dist", "x[1]", "log(Re)", "blades", "dry_density"]
)
def test_ordinary_inputs_are_left_alone(name):
    assert find_roles(table({name: OTHER}), "thrust").inputs == ["speed", "pitch", name]


@pytest.mark.parametrize(
    "more, message",
    [
        ({"torque": SPEED * np.sin(PITCH)}, "torque looks like an output.*--ignore"),
        ({"thrust_var": OTHER}, "thrust_var looks like an output"),
        ({"load": [f"{value:.1%}" for value in OTHER]}, "load has numbers mixed with text"),
        ({"speed_slope": OTHER, "pitch_slope": OTHER}, "took speed_slope as"),
        ({"k": range(20, 0, -1)}, "k looks like a count.*--ignore"),
        ({"flap": ["up", "down"] * 10}, "flap looks like a category.*--auto"),
    ],
)
def test_a_doubtful_role_is_named(more, message):
    with pytest.warns(TableWarning, match=message):
        find_roles(table(more), "thrust")


def test_units():
    headings = "speed [m/s]", "pitch (deg)", "thrust [N]"
    found = table({"dthrust/dpitch [N/deg]": OTHER, "thrust_err [N]": OTHER}, headings)
    roles = find_roles(found, "thrust [N]")
    assert roles.units == {"speed": "m/s", "pitch": "deg", "thrust": "N"}
    assert roles.read(found).errors[0]
    for name in "dthrust/dpitch [N/rad]", "dthrust/dpitch [kN/deg]", "thrust_err [%]":
        with pytest.warns(TableWarning, match="Nothing is converted"):
            partials(table({name: OTHER}, headings))
    with pytest.warns(TableWarning, match="pitch is in rad, where deg is expected"):
        roles.read(table(headings=("speed", "pitch [rad]", "thrust")))


def test_a_diameter_is_no_counter_and_an_inputs_error_bars_are_listed():
    roles = find_roles(table({"ID [mm]": 3 * np.argsort(OTHER), "pitch_std": OTHER}), "thrust")
    assert roles.inputs[-1] == "ID"
    assert roles.passed_over == ["pitch_std (error bars of pitch)"]


@pytest.mark.parametrize(
    "name", ["Res_Flow[0]", "rms[RhoU]", "residual", "p_final_residual", "exit_code", "exec time"]
)
def test_a_solvers_records_are_left_out_and_listed(name):
    roles = find_roles(table({name: OTHER}), "thrust")
    assert roles.inputs == ["speed", "pitch"]
    assert len(roles.passed_over) == 1


def test_a_studys_records_are_no_categories():
    more = {"generation_method": ["Sobol", "BoTorch"] * 10, "state": ["COMPLETE", "PRUNED"] * 10}
    (roles,) = shared_roles(table(more | {"phase": ["solid", "liquid"] * 10}), ["thrust"])
    assert roles.inputs == ["speed", "pitch", "phase"]
    assert len(roles.passed_over) == 2


def test_time_is_a_clock_only_among_other_bookkeeping():
    roles = find_roles(table({"Res_Flow[0]": -OTHER, "TIME": OTHER}), "thrust")
    assert roles.passed_over[-1] == "TIME (a clock)"
    with pytest.warns(TableWarning, match="time looks like a record of the run"):
        find_roles(table({"run": range(20), "time": OTHER}), "thrust")
    before_target = table({"run": range(20)}, ("time", "res_frequency", "thrust"))
    assert find_roles(before_target, "thrust").inputs == ["time", "res_frequency"]


@pytest.mark.parametrize("name", ["seed", "n_iter", "rms_density"])
def test_what_may_be_a_record_stays_an_input_with_a_warning(name):
    with pytest.warns(TableWarning, match=f"{name} looks like a record of the run"):
        assert name in find_roles(table({name: OTHER}), "thrust").inputs


@pytest.mark.parametrize("total, decimals", [(1, 2), (1, 12), (100, 0)])
def test_the_fractions_of_a_mixture_are_no_outputs(total, decimals):
    fractions = (total * np.random.default_rng(1).dirichlet([2] * 4, 20)).round(decimals).T
    mixture = dict(zip("abcd", fractions))
    assert len(find_roles(table(mixture), "thrust").inputs) == 6
    with pytest.warns(TableWarning, match=": mass looks like an output"):
        find_roles(table(mixture | {"mass": 2 * fractions[0] + fractions[1]}), "thrust")


def test_thousands_of_labels_are_no_category():
    rows = [[str(k / 7), f"part {k // 2}", str(k % 13)] for k in range(4000)]
    found = table_from_cells(Path("runs"), ["speed", "part", "thrust"], rows, ())
    with pytest.warns(TableWarning, match="part has too many labels"):
        assert shared_roles(found, ["thrust"])[0].inputs == ["speed"]
    with pytest.raises(ValueError, match="2,000 labels, over the limit of 256"):
        shared_roles(found, ["thrust"], ["speed", "part"])


@pytest.mark.parametrize("slip", ["Up", "up."])
def test_labels_that_are_spelt_alike_draw_a_warning(slip):
    with pytest.warns(TableWarning, match="taken as two levels"):
        shared_roles(table({"flap": ["up", "down"] * 9 + [slip, "up"]}), ["thrust"])


def test_a_label_in_other_unicode_codes_is_the_same_level():
    found = table({"flap": ["ｕｐ", "ferme\u0301"] + ["up", "fermé"] * 9})
    (roles,) = shared_roles(found, ["thrust"])
    assert set(roles.read(found).x[-1]) == {"up", "fermé"}


def test_a_failed_centre_run_is_no_summary_and_a_cpu_time_no_input(tmp_path):
    rows = [
        f"{i / 8},{1 - i / 8:.3f},{i * i % 7},{3 + i * 5 % 4}.2" for i in (0, 1, 2, 3, 5, 6, 7, 8)
    ]
    (path := tmp_path / "runs.csv").write_text("\n".join(["a,b,f,CPU_s", *rows, "0.5,0.5,nan,"]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        roles = find_roles(read_table(path), "f")
    assert roles.inputs == ["a", "b"]
    assert not [each for each in caught if "mean of the runs" in str(each.message)]
