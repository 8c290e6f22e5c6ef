"""The code in the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd.cli import main
from torchgpd.kernels import RQKernel
from torchgpd.likelihoods import ProfileLikelihood

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf8"), re.DOTALL)


@pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
@every_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf8").lower()


def test_the_new_kernel_gets_gradient_observations_and_the_hessian():
    code, names = blocks(ROOT / "docs/kernels.md", "python")[-1], {}
    assert len(code.splitlines()) <= 25
    exec(code, names)
    # It is the rational quadratic with alpha = 1 and lengthscales shorter by √2.
    new, known = names["CauchyKernel"](ard_num_dims=2), RQKernel(ard_num_dims=2)
    known.alpha, known.lengthscale = 1.0, new.lengthscale / 2**0.5
    known.raw_alpha.requires_grad_(False)
    data = reference.runs()
    found, expected = (
        ProfileLikelihood(kernel, *data, nugget=1e-6).hessian() for kernel in (new, known)
    )
    assert_close(found, expected, rtol=1e-6, atol=0)
    model = Kriging(*data, kernel=new).fit()
    assert_close(model.predict(data[0], gradient=True).gradient, data[2], rtol=0, atol=0.01)


@pytest.mark.slow
def test_the_config_example_fits(tmp_path):
    (config,) = blocks(ROOT / "docs/command-line.md", "toml")
    (tmp_path / "run.toml").write_text(config)
    rows = (f"{a},{b},{(a * a + b * b).cos()}\n" for a, b in 2 * torch.rand(15, 2))
    (tmp_path / "runs.csv").write_text("mach,alpha,cd\n" + "".join(rows))
    assert main(["fit", str(tmp_path / "run.toml"), "--out", str(tmp_path)]) == 0
    assert Kriging.load(tmp_path).predict([[0, 0]], gradient=True).gradient.abs().max() < 1e-3
