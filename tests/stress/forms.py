"""Random problems posed as a user's own form."""

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd
from stress.checks import assert_close, plainest
from stress.draws import CELLS, coefficient, memory_term
from stress.views import View


def draw_form(dice):
    """(check, problem, view). It is what `form` can write with few forms to compile."""
    units = ("length", "time", "size", "other size", "other equation")
    return form, _draw_problem(dice), {name: dice.decades(-6, 6) for name in units}


def _draw_problem(dice):
    kinds = ["number", "time", "space", "both", "jump"]
    problem = {
        "dim": (dim := dice.pick(1, 2)),
        "cells": CELLS[dim][0],
        "cell": "simplex",
        "degree": 1,
        "memory": [memory_term(dice, dim, kinds)],
        "storage": dice.between(0.5, 2),
        "diffusivity": dice.decades(-2, 1),
        "source": f"{dice.between(0, 2)} - U**3",
        "initial": coefficient(dice, dim, 0.2, 1, ["space"]),
        "probes": [dice.point(dim) for _ in range(2)],
        "scheme": dice.pick("l1", "l2", "radau", "radau"),
        "grid": (dice.pick("uniform", "graded", "geometric"), 12),
    }
    if problem["scheme"] == "radau" and dice.chance(0.4):
        problem["memory"] = [{"kind": "caputo", "weight": 1}]
        problem["memory"][0]["order"] = coefficient(dice, dim, 0.7, 2, kinds)
    return problem


def form(problem, view):
    """The second of two species, in any units, is the same as a `Diffusion` by quadrature."""
    seen = View(problem, view)
    model, made, size, time = seen.model(), seen.domain.mesh, seen.size, seen.time
    V = fem.functionspace(made, ("Lagrange", 1, (2,)))
    w, v = fem.Function(V), ufl.TestFunction(V)
    w.x.array[0::2] = view.get("other size", 1)
    w.x.array[1::2] = next(fd.evolve(model, seen.grid())).u.x.array
    supply = float(problem["source"].split(" - ")[0]) * size / time
    numbers = model.storage, model.diffusivity, supply, 1 / (size**2 * time), 1 / time
    s, K, f, k, r, scale = (
        fem.Constant(made, float(n)) for n in (*numbers, view.get("other equation", 1))
    )
    F = scale * (fd.Dt(w[0]) + r * w[0]) * v[0] + K * ufl.dot(ufl.grad(w[1]), ufl.grad(v[1]))
    F += (s * fd.Dt(w[1]) + fd.Dt(w[1], model.memory[0]) + k * w[1] ** 3 - f) * v[1]
    probes = {str(i): seen.place(X) for i, X in enumerate(problem["probes"])}
    own = fd.VariationalProblem(F * ufl.dx(degree=4), w)
    found = fd.solve(own, seen.grid(), scheme=problem["scheme"], probes=probes).probes
    expected = plainest(problem, coefficients="quadrature").probes
    assert_close(np.array([*found.values()])[..., 1] / size, expected, 2e-6, "form and Diffusion")
