"""Cut the example's 100 training and 200 test runs from the airfoil data in the smt package."""

from pathlib import Path

import torch
from support import problems

FOLDER = Path(__file__).parents[1] / "configs" / "data"
INPUTS = [*(f"mode{i}" for i in range(1, 15)), "mach", "alpha"]
NOTICE = """\
airfoil_train.csv and airfoil_test.csv hold 300 of the 42,039 runs in the files cd_x_y.csv and
cd_dy.csv of the Surrogate Modeling Toolbox (https://github.com/SMTorg/smt, version 2.15.0), with
their values unchanged. scripts/make_airfoil_data.py selects the rows and names the columns.

The runs are ADflow RANS solutions with adjoint gradients: the drag coefficient cd against 14 shape
modes, the Mach number and the angle of attack in degrees. They are the work of Bouhlel, He and
Martins: "mSANN Model Benchmarks", Mendeley Data, 2019, doi:10.17632/ngpd634smf.1; Structural and
Multidisciplinary Optimization 61(4), 1363-1376, 2020.

The toolbox is distributed under this licence:

"""


def main() -> None:
    # Every 27th run, so that the example is another sample than the benchmark, with every 28th.
    runs = problems.airfoils(stride=27)
    header = ",".join([*INPUTS, "cd", *(f"dcd_d{name}" for name in INPUTS)])
    FOLDER.mkdir(exist_ok=True)
    for name, rows in (("train", slice(100)), ("test", slice(100, 300))):
        lines = (",".join(map(repr, row)) for row in torch.column_stack(runs.rows(rows)).tolist())
        (FOLDER / f"airfoil_{name}.csv").write_text("\n".join([header, *lines, ""]))
    licence = problems.smt_file("smt-2.15.0.dist-info/licenses/LICENSE.txt").read_text()
    (FOLDER / "airfoil_NOTICE.txt").write_text(NOTICE + licence)


if __name__ == "__main__":
    main()
