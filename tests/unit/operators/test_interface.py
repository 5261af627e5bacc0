"""What every `Operator` must satisfy."""

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.steppers.diffusion.discretisation import Discretisation


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("which", "cell", "kind"),
    [
        (0, "tensor", "integral"),
        (1, "tensor", "integral"),
        (1, "simplex", "integral"),
        (1, "simplex", "spectral"),
    ],
)
def test_the_transpose_is_the_adjoint_and_the_rates_are_the_mass_lost(which, cell, kind):
    model = fd.Diffusion(
        fd.make_mesh("square", 6, cell=cell),
        velocity=["1 + y", "t"],
        reaction="x",
        fractional_laplacian=fd.FractionalLaplacian(1.2, "1 + t", kind),
        boundary={"all": fd.Dirichlet(0.0)},
        diffusivity=0.1,
    )
    problem = Discretisation(model, fd.TimeGrid.uniform(1, 2), fd.Method(), SetupCache())
    operator, total, (x, y, _) = (
        problem.operators[which],
        model.domain.comm.allreduce,
        problem.space.nodes.x,
    )
    operator.update(0.5)
    u, v = (x * (1 - x) * y * (1 - y) * factor for factor in (np.exp(x), np.cos(3 * y + x)))
    assert total(v @ operator.apply(u)) == pytest.approx(total(u @ operator.apply_transpose(v)))
    assert total(sum(operator.rates(u).values())) == pytest.approx(-total(operator.apply(u).sum()))
