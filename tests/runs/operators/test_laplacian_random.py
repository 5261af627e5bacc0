"""A few of the random fractional Laplacians that `make stress` runs by the hundred."""

import pytest
from stress.laplacian import draw


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(12))
def test_a_random_operator(seed):
    check, problem, view = draw(seed)
    check(problem, view)
