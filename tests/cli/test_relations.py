import itertools

import numpy as np
import pytest
from pytest import approx

from torchgpd.cli.relations import find_relations
from torchgpd.cli.search_space import SearchSpace

RANDOM = np.random.default_rng(7)
THREE = RANDOM.dirichlet(np.ones(3), 14)
TWO = RANDOM.dirichlet(np.ones(2), 14)
FREE = RANDOM.random((14, 2))
LEVELS = np.array(list(itertools.product([0, 0.5, 1], repeat=3)))


@pytest.mark.parametrize(
    "x, expected",
    [
        (THREE[:3], ["a + b + c = 1"]),
        (THREE.round(2), ["a + b + c = 1"]),
        (THREE.astype("float32").astype(float), ["a + b + c = 1"]),
        ((100 * THREE).round(), ["a + b + c = 100"]),
        (LEVELS[LEVELS.sum(1) == 1], ["a + b + c = 1"]),
        (np.c_[THREE, FREE[:, 0], 100 * TWO].round(2), ["a + b + c = 1", "e + f = 100"]),
        (np.r_[(0.85 * THREE[:9]).round(2), 0.85 * THREE[9:]], ["a + b + c = 0.85"]),
        (np.c_[FREE, 2 * FREE[:, 1] + 1].round(3), ["2 b - c = -1"]),
        (np.c_[THREE, 1e-7 * FREE].round(9), ["a + b + c = 1"]),
        (np.c_[THREE[:, :2], THREE[:, 2] + 0.05 * FREE[:, 0]].round(3), []),
        (np.c_[FREE, np.ones(14)], []),
        (np.c_[THREE.round(2), FREE, FREE**2], ["a + b + c = 1"]),
        (LEVELS, []),
        (np.tile(FREE[:2], (9, 1)), []),
    ],
)
def test_relations_are_found_to_the_runs_rounding(x, expected):
    assert sorted(relation.describe("abcdef") for relation in find_relations(x)) == expected


def test_few_runs_keep_none_by_chance():
    generator = np.random.default_rng(8)
    for n, d, digits, _ in itertools.product([1, 2, 3, 4, 6], [2, 3, 5], [1, 2, 16], range(3)):
        assert not find_relations(generator.random((n, d)).round(digits))


def test_partials_and_their_variances_follow_the_chain_rule():
    space = SearchSpace(THREE, "abc", {"c": (-5, 5)}, find_relations(THREE))
    table = np.array([[9.0, 1, 2, 5], [9, np.nan, 2, 5]])
    assert space.outputs(table) == approx(np.array([[9, -4, -3], [9, np.nan, -3]]), nan_ok=True)
    assert space.outputs(table, power=2)[0] == approx([9, 6, 7])
