"""The public names explain themselves, and are all that the command line uses."""

import ast
import doctest
import importlib
import inspect
from pathlib import Path

import pytest
import torch
from botorch.models import SingleTaskGP

import torchgpd

PACKAGES = ["tables", "operators", "kernels", "likelihoods", "analysis", "storage", "models", "bo"]
PACKAGES += ["optimize", "variational"]
MODULES = [importlib.import_module(f"torchgpd.{name}") for name in PACKAGES]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
CLASSES = {
    name: value
    for name, value in PUBLIC.items()
    if inspect.isclass(value) and not issubclass(value, Exception)
}


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_shows_its_arguments_and_an_example(name):
    assert name == "Model" or "args" not in inspect.signature(CLASSES[name]).parameters
    assert ">>>" in CLASSES[name].__doc__


@pytest.mark.parametrize("name", [name for name in PUBLIC if callable(PUBLIC[name])])
def test_examples_in_docstrings_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = PUBLIC | {"torch": torch, "Path": Path, "SingleTaskGP": SingleTaskGP}
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=known):
        assert not doctest.DocTestRunner().run(example).failed


def test_the_command_line_imports_public_names_alone():
    for path in Path(torchgpd.__file__).parent.glob("cli/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf8"))):
            module = getattr(node, "module", "") if isinstance(node, ast.ImportFrom) else ""
            if module.startswith("torchgpd.") and not module.startswith("torchgpd.cli"):
                assert {alias.name for alias in node.names} <= set(
                    importlib.import_module(module).__all__
                )
