"""Random problems, without units, on the unit box and for times from 0 to 1.

A problem is a dict of plain values. Formulas are in X, Y, Z, T and U; a dict is a table of the
regions 1 and 2, which meet at X = 1/2; the boundaries 1 and 2 are X = 0 and X = 1.
"""

import math

import numpy as np

CELLS = {1: (16, 32), 2: (6, 10), 3: (4,)}
SOLVERS = [
    {"ksp_norm_type": "unpreconditioned"},
    {"ksp_type": "bcgs", "pc_type": "sor"},
    {"ksp_type": "fgmres", "pc_type": "bjacobi"},
    {"ksp_type": "gmres", "ksp_pc_side": "right"},
    {"ksp_rtol": 1e-11},
]


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return self.rng.random() < share

    def between(self, low, high):
        return float(f"{self.rng.uniform(low, high):.6g}")

    def decades(self, low, high):
        return float(f"{10 ** self.rng.uniform(low, high):.6g}")

    def point(self, dim):
        return [self.between(0.2, 0.8) for _ in range(dim)]


def coefficient(dice, dim, low, high, kinds):
    """One of these kinds, with values between the bounds."""
    a, b = dice.between(low, high), dice.between(low, high)
    mean, swing, c = (a + b) / 2, (b - a) / 2, dice.between(0.2, 0.8)
    wave = " + ".join(f"{dice.between(-2, 2)}*{axis}" for axis in "XYZ"[:dim])
    return {
        "number": a,
        "time": f"{mean:.6g} + {swing:.6g}*sin(3*T)",
        "space": f"{mean:.6g} + {swing:.6g}*sin({wave})",
        "both": f"{mean:.6g} + {swing:.6g}*sin({wave} + 2*T)",
        "regions": {1: a, 2: f"{mean:.6g} + {swing:.6g}*cos({wave} + T)"},
        "jump": f"where(X < {c}, {a}, {b})",
        "moving jump": f"where(X < {c / 2:.6g} + 0.5*T, {a}, {b})",
        "switch": f"where(T > {c}, {a}, {b})",
    }[dice.pick(*kinds)]


def spot(dice, dim):
    """A pulse of mass 1, narrow in space and in time."""
    width, duration, when = dice.decades(-3.5, -2), dice.decades(-2.2, -1.5), dice.between(0.3, 0.7)
    squares = " + ".join(f"({a} - {c})**2" for a, c in zip("XYZ", dice.point(dim), strict=False))
    place, moment = f"({squares})/{width}**2", f"((T - {when})/{duration})**2"
    height = 1 / (math.pi ** ((dim + 1) / 2) * width**dim * duration)
    return f"{height!r}*" + dice.pick(f"exp(-{place})*exp(-{moment})", f"exp(-{place} - {moment})")


def memory_term(dice, dim, kinds):
    term = {"kind": dice.pick("caputo", "caputo", "riemann-liouville")}
    term["order"] = coefficient(dice, dim, 0.3, 0.85, kinds)
    if dice.chance(0.12):
        term["order"] = ("bell", dice.between(0.4, 0.7), dice.decades(-3, -1.2))
    term["weight"] = coefficient(dice, dim, 0.5, 2, kinds)
    if dice.chance(0.2):
        term["tempering"] = dice.between(0.1, 3)
    return term


def boundary(dice, kinds, flows):
    value = coefficient(dice, 1, 0, 1, [k for k in kinds if k in ("number", "time", "switch")])
    kind = dice.pick("value", "inflow") if flows else dice.pick("value", "flux", "transfer")
    return (kind, dice.between(0.5, 5), value) if kind == "transfer" else (kind, value)


def draw_problem(dice, adaptive):
    dim = dice.pick(1, 1, 1, 2) if adaptive else dice.pick(1, 1, 2, 2, 3)
    kinds = ["number", "number", "time", "space", "both"]
    if dice.chance(0.5):
        kinds += ["regions", "jump", "switch"] + ["moving jump"] * (not adaptive)
    problem = {
        "dim": dim,
        "cells": dice.pick(*CELLS[dim]),
        "cell": dice.pick("simplex", "tensor") if dim > 1 else "simplex",
        "degree": dice.pick(*[1, 1, 2, 3][: 5 - dim]),
        "memory": [memory_term(dice, dim, kinds) for _ in range(dice.pick(0, 1, 1, 1, 2))],
        "diffusivity": coefficient(dice, dim, 0.03, dice.pick(0.1, 1, 30), kinds),
        "initial": coefficient(dice, dim, 0.2, 1, ["number", "space"]) if dice.chance(0.6) else 0,
        "source": coefficient(dice, dim, 0.2, 2, kinds),
        "probes": [dice.point(dim) for _ in range(4)],
        "scheme": dice.pick("radau", "radau", "l2", "l2", "l1"),
    }
    problem["storage"] = coefficient(dice, dim, 0.5, 2, kinds)
    if problem["memory"] and dice.chance(0.4):
        problem["storage"] = 0
    _add_terms(dice, problem, kinds)
    if adaptive:
        strictest = {"l1": -2.5, "l2": -3.5, "radau": -6}[problem["scheme"]]
        problem["grid"] = ("adaptive", dice.decades(strictest, -2))
    else:
        problem["grid"] = (dice.pick("uniform", "graded", "geometric"), dice.pick(7, 16, 40))
    _specialise(dice, problem)
    if problem["scheme"] == "radau":
        problem["stages"] = dice.pick(2, 3, 3, 4, 5)
        if dice.chance(0.35):
            _raise_order(dice, problem, kinds)
    # Dice of its own, so that each seed keeps the rest of its problem.
    _add_site(Dice(dice.rng.bit_generator.seed_seq.spawn(1)[0]), problem, kinds)
    return problem


def _add_site(dice, problem, kinds):
    """Exchange, an empty start, a flow, dispersion, bounds, and probes with a measure."""
    dim, terms = problem["dim"], problem["memory"]
    if problem.get("walls") or problem["scheme"] == "l2-1sigma" or problem.get("second order"):
        return
    if dice.chance(0.2):
        capacity = coefficient(dice, dim, 0.2, 2, kinds)
        problem["exchange"] = (capacity, dice.decades(-1, 3), dice.pick("equilibrium", "empty"))
    if terms and terms[0]["kind"] == "caputo" and dice.chance(0.1):
        terms[0]["start"] = "empty"
    if "velocity" in problem and dice.chance(0.6):
        del problem["velocity"]
        problem["flow"] = {
            "conductivity": coefficient(dice, dim, 0.05, 2, ["number", "space", "regions"]),
            "head": coefficient(dice, 1, 0.5, 1.5, ["number", "switch"]),
            "conductance": dice.pick(None, dice.between(1, 10)),
            "recharge": dice.pick(0, dice.between(0, 0.2)),
            "well": (dice.point(dim), dice.between(-0.05, 0.1), dice.between(0, 1)),
        }
    if "velocity" in problem or "flow" in problem:
        problem["sampler"] = dice.point(dim)
        if dice.chance(0.5):
            problem["dispersivity"] = [dice.between(0.01, 0.2), dice.between(0, 0.01)]
    if isinstance(problem["source"], str | float) and dice.chance(0.15):
        problem["source"] = f"({problem['source']})*pixels*logger"
        problem["inputs"] = {
            "pixels": dice.rng.uniform(0.5, 1.5, (dice.pick(2, 3),) * dim).round(3).tolist(),
            "times": [0, *sorted(dice.between(0.1, 0.9) for _ in range(2)), 1],
            "values": [dice.between(0.5, 1.5) for _ in range(4)],
            "interpolation": dice.pick("linear", "step"),
        }
    if dice.chance(0.15):
        problem["advection"] = "bounded"
    if "inputs" in problem:
        problem["inputs"]["kind"] = dice.pick("raster", "points", "cells")
    if "flow" in problem and dim > 1 and dice.chance(0.5):
        problem["flow"]["screen"] = dice.point(dim)
    if "velocity" in problem and dim > 1 and dice.chance(0.5):
        # As from computed heads: it jumps a little between cells, and so needs a repair.
        problem["velocity"][0] = f"({problem['velocity'][0]})*(0.97 + 0.03*noise)"
    if dice.chance(0.3):
        problem["gauges"] = True


def _add_shortcuts(dice, problem):
    """Coefficients that are sums of products, or are not; and the ways of a large mesh."""
    problem["large"] = dice.chance(0.25)
    if problem.get("walls"):
        return
    for role in ("diffusivity", "reaction"):
        if isinstance(problem.get(role), str | float) and dice.chance(0.25):
            factor = dice.pick("1 + X*T/2", "(1 - X*cos(2*T)/3)/(1 + T/4)", "1 + sin(T*X)/2")
            problem[role] = f"({problem[role]})*({factor})"
    if "velocity" in problem and "noise" not in str(problem) and dice.chance(0.6):
        speed, others = problem["velocity"][0], problem["velocity"][1:]
        if problem["dim"] > 1:
            shear = dice.pick("Y*(1 + T)", "Y*cos(T) + Y*Y*T", "sin(Y*T)")
            problem["velocity"] = [f"({speed})*(1 + {shear})", *others]
        else:
            problem["velocity"] = [f"({speed})*(1 + T)*{dice.pick(1, 4)}"]


def _add_contrast(dice, problem):
    """A vast sink, which stays in one place and fades in another."""
    is_fixed = problem["grid"][0] != "adaptive" and not problem.get("second order")
    if is_fixed and not problem.get("walls") and dice.chance(0.05):
        problem["vast sink"], problem["probes"][0][0] = True, 0.2
        fading = "where(T < 0.45, where(X < 0.5, 0.45 - T, 0), 0)"
        problem["reaction"] = f"{dice.decades(6, 14)}*(where(X > 0.5, 1 + T, 0) + {fading})"


def _raise_order(dice, problem, kinds):
    """Inertia, or an order that is above 1 or crosses it."""
    dim, terms, problem["second order"] = problem["dim"], problem["memory"], True
    if terms and dice.chance(0.6):
        terms[0]["order"] = coefficient(dice, dim, dice.pick(0.6, 1.05), 1.9, kinds)
        terms[0]["kind"] = terms[0]["kind"].replace("riemann-liouville", "caputo")
    else:
        problem["inertia"] = coefficient(dice, dim, 0.1, 2, kinds)
        problem["initial_rate"] = coefficient(dice, dim, -1, 1, ["number", "space"])
    if problem["grid"][0] == "adaptive":
        # Nothing damps the fastest waves of the mesh, so they would all have to be followed.
        problem["diffusivity"] = coefficient(dice, dim, 0.03, 0.1, kinds)
        problem["grid"] = ("adaptive", max(problem["grid"][1], 1e-4))


def _add_terms(dice, problem, kinds):
    dim = problem["dim"]
    if dice.chance(0.3):
        problem["velocity"] = [coefficient(dice, dim, 0.3, 1.5, ["number", "time"])]
        problem["velocity"] += [0] * (dim - 1)
    if dim > 1 and dice.chance(0.25):
        problem["anisotropy"] = dice.between(0.2, 1)
    if dice.chance(0.4):
        problem["reaction"] = coefficient(dice, dim, -1, dice.pick(0, 3), kinds)
    if dice.chance(0.2):
        problem["source"] = dice.pick(
            "0.3 + U*(1 - U)", "1 - U**3 + X*T", "1 - U/(0.3 + abs(U))", "1 - exp(-(10*U - 4)**2)/2"
        )
    if dice.chance(0.2):
        rate = coefficient(dice, 1, 0, 0.3, ["number", "time"])
        problem["well"] = (dice.point(dim), rate, dice.between(0, 0.3))
    if "velocity" in problem or dice.chance(0.7):
        problem["inlet"] = boundary(dice, kinds, "velocity" in problem)
    if dice.chance(0.3):
        problem["outlet"] = boundary(dice, kinds, False)


def _specialise(dice, problem):
    """Sometimes one of the methods or operators that only some problems allow."""
    terms, grid = problem["memory"], problem["grid"][0]
    special = dice.pick("hadamard", "l2-1sigma", "fdac", "laplacian", "ellam", *[None] * 7)
    if special == "hadamard" and terms:
        terms[0]["kind"] = "hadamard"
    elif special == "l2-1sigma" and grid != "adaptive":
        problem["scheme"], problem["memory"] = special, terms[:1]
        for term in terms[:1]:
            term["order"] = coefficient(dice, 1, 0.3, 0.85, ["number", "time"])
    elif special == "fdac" and grid == "uniform":
        problem |= {"history": "fdac", "scheme": "l1"}
        for term in terms:
            term.pop("tempering", None)
    elif special == "laplacian" or (special == "ellam" and grid != "adaptive"):
        problem |= {"cell": "tensor" if problem["dim"] > 1 else "simplex", "degree": 1}
        problem["walls"] = True
        for key in ("inlet", "outlet"):
            problem.pop(key, None)
        if special == "laplacian":
            problem["laplacian"] = (dice.between(0.3, 1.8), dice.between(0.05, 1))
        else:
            velocity = [dice.between(-1, 1) for _ in range(problem["dim"])]
            problem |= {"advection": "ellam", "scheme": "l1", "velocity": velocity}
            problem |= {"memory": [], "storage": dice.between(0.5, 2)}


def draw_view(dice, problem):
    """Changes that must not matter."""
    changes = ["units", "units", "shift", "renumbering", "function", "resume", "ranks", "moved"]
    changes += ["solver", "rotation"] + ["ufl"] * dice.chance(0.3)
    view = {}
    for change in {dice.pick(*changes): None for _ in range(dice.pick(1, 2, 3))}:
        if change == "units":
            view |= {name: dice.decades(-6, 6) for name in ("length", "time", "size")}
        elif change == "shift":
            view["shift"] = True
        elif change == "rotation":
            view["angle"] = dice.between(0.1, 6)
        elif change in ("function", "ufl"):
            view["spelling"] = change
        elif change == "solver":
            view["solver"] = dice.pick(*SOLVERS)
        else:
            view[change] = True
    if view.get("shift"):
        view["length"] = dice.decades(2, 4)
    if problem.get("walls") or problem["dim"] == 1:
        view.pop("angle", None)
    if "inputs" in problem or "noise" in str(problem):
        view = {key: value for key, value in view.items() if key not in ("angle", "spelling")}
    return view


def draw_diffusion(dice):
    """(name of the check, problem, view)."""
    check = dice.pick("plain", "plain", "quadrature", "view", "view", "view", "adaptive", "pulse")
    problem = draw_problem(dice, check == "adaptive" or (check == "view" and dice.chance(0.12)))
    _add_shortcuts(Dice(dice.rng.bit_generator.seed_seq.spawn(1)[0]), problem)
    if check == "plain":
        _add_contrast(Dice(dice.rng.bit_generator.seed_seq.spawn(1)[0]), problem)
    view = draw_view(dice, problem) if check in ("view", "pulse") else {}
    if check == "pulse":
        dim = min(problem["dim"], 2)
        problem = {key: problem[key] for key in ("cell", "degree")} | {
            "dim": dim,
            "cells": CELLS[dim][0],
            "memory": [],
            "source": f"T*X + {spot(dice, dim)}",
            "probes": [dice.point(dim)],
            "scheme": dice.pick("l2", "radau"),
            "grid": dice.pick(("adaptive", 1e-2), ("uniform", 200), ("uniform", 12)),
        }
    return check, problem, view
