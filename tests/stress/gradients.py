"""The adjoint's gradient of a random problem, against differences and in other units."""

import warnings

import numpy as np

import fracdolfinx as fd
from stress.draws import Dice

SHAPES = {1: ("interval", 9), 2: ("square", 4), 3: ("cube", 2)}
MEMORIES = ("caputo", "riemann-liouville", "tempered", "exchange")
SIDES = ("value", "flux", "transfer", "inflow")


def draw_gradient(seed):
    dice = Dice([seed, 1])
    dim = dice.pick(1, 1, 2, 2, 3)
    axes = "xyz"[:dim]
    problem = {"dim": dim, "degree": dice.pick(1, 1, 2) if dim < 3 else 1, "seed": seed}
    problem |= {"memory": [dice.pick(*MEMORIES) for _ in range(dice.pick(1, 1, 2))]}
    problem |= {"sides": [dice.pick(*SIDES), dice.pick(*SIDES[:3])], "nonlinear": dice.chance(0.3)}
    problem |= {"steps": dice.pick(1, 5, 12), "grading": dice.pick(1.0, 2.0, 3.5)}
    problem |= {"scheme": dice.pick("l1", "l2"), "storage": dice.pick(0, 3e4, 2**28)}
    problem |= {"coefficients": dice.pick("nodal", "nodal", "quadrature")}
    problem |= {"moving": dice.chance(0.3), "stores": dice.chance(0.7)}
    kinds = (None, None, axes, axes, axes[-1], "t", axes[0] + "t")
    problem["axes"] = {name: dice.pick(*kinds) for name in "gwsKvrfab"}
    return gradient, problem, {name: dice.decades(-4, 4) for name in ("length", "time", "size")}


def objective(problem, length=1.0, time=1.0, size=1.0):
    """The fitted values have no units, so the misfit and its gradient have none either."""
    dim, (shape, cells) = problem["dim"], SHAPES[problem["dim"]]
    X, T, U, speed = f"(x/{length})", f"(t/{time})", f"(u/{size})", length / time
    order = f"(g + 0.2*{X}*{T})" if problem["moving"] else "g"
    weight = f"w*{time}**({order} - 1)"
    memories = {
        "caputo": fd.Caputo(order, weight),
        "riemann-liouville": fd.RiemannLiouville(order, weight),
        "tempered": fd.Caputo(order, weight, 2 / time),
        "exchange": fd.Exchange("w*g", 3 / time, start="empty"),
    }
    sides = {
        "value": fd.Dirichlet(f"{size}*b*(1 + {T})"),
        "flux": fd.Flux(f"{size * speed}*b"),
        "transfer": fd.Transfer(f"{speed}*b", f"{size}*b"),
        "inflow": fd.Inflow(f"{size}*b"),
    }
    model = fd.Diffusion(
        fd.make_mesh(shape, cells, bounds=[[0, length]] * dim),
        memory=[memories[kind] for kind in problem["memory"]],
        storage="s" if problem["stores"] else 0,
        diffusivity=f"{length * speed}*K",
        velocity=[f"{speed}*v*(1 + {X})", 0, 0][:dim],
        reaction=f"r*s/{time}" + f"*(1 + {U}**2)" * problem["nonlinear"],
        source=f"{size / time}*f*(1 + {X})",
        initial=f"{size}*a*(1 + {X})",
        boundary={"xmin": sides[problem["sides"][0]], "xmax": sides[problem["sides"][1]]},
        degree=problem["degree"],
        parameters=dict.fromkeys(problem["axes"], 0.5),
    )
    rng = np.random.default_rng(problem["seed"])
    x, t, value = rng.uniform(size=(9, dim)), rng.uniform(size=9), rng.uniform(size=9)
    fields = {
        name: fd.FieldParameter((0, 1), [3] * len(axes), axes=axes)
        for name, axes in problem["axes"].items()
        # A velocity that varies across the flow could be repaired, which is refused.
        if axes and not (name == "v" and axes != "t")
    }
    method = {key: problem[key] for key in ("scheme", "coefficients")}
    return fd.Objective(
        model,
        fd.TimeGrid.graded(time, problem["steps"], problem["grading"]),
        fd.Measurements(length * x, time * t, size * value, size),
        {name: (0, 1) for name in model.parameters if name not in fields},
        fields=fields,
        method=fd.Method(advection="galerkin", solver={"ksp_rtol": 1e-12}, **method),
        storage=problem["storage"],
    )


def gradient(problem, view):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        plain, rng = objective(problem), np.random.default_rng(problem["seed"])
        x, direction = rng.uniform(0.4, 0.6, len(plain.start)), rng.normal(size=len(plain.start))
        found = plain.value_and_gradient(x)[1]
        above, below = (plain.value(x + h * direction) for h in (1e-5, -1e-5))
        scaled = objective(problem, **view).value_and_gradient(x)[1]
    size = np.linalg.norm(found)
    assert not plain.differenced
    assert abs(found @ direction - (above - below) / 2e-5) < 1e-5 * size, "adjoint and differences"
    assert np.linalg.norm(scaled - found) < 1e-5 * size, "the gradient in other units"
