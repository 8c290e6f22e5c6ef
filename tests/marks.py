"""Cases of a parametrised test that wait for --slow."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_on_standin(*values):
    return pytest.param(*values, marks=pytest.mark.slow_on_standin)
