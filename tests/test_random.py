"""A few dozen of the random comparisons that `make stress` runs by the thousand."""

import pytest
from stress.checks import CHECKS
from stress.seeds import draw


def compare(seed):
    check, problem, view = draw(seed)
    check(problem, view)


@pytest.mark.parametrize("seed", range(36))
def test_a_random_problem(seed):
    compare(seed)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(36, 48))
def test_a_random_problem_on_any_ranks(seed):
    compare(seed)


def test_these_seeds_draw_every_check():
    assert {draw(seed)[0].__name__ for seed in range(48)} >= {*CHECKS, "form", "extension"}
