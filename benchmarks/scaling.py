"""How the time grows when the number of steps doubles."""

from heat import fractional_model
from timing import row, step_seconds, table

import fracdolfinx as fd

TARGETS = {"soe": 2.15, "fdac": 2.5, "direct": None}
LONGEST_DIRECT = 2**13


def main():
    model, totals = fractional_model(fd.make_mesh("interval", 64), "case"), {}
    lengths = [2**power for power in range(10, 17)]
    for name in TARGETS:
        steps = {n: n for n in lengths if name != "direct" or n <= LONGEST_DIRECT}
        runs = {n: fd.evolve(model, fd.TimeGrid.uniform(1, n), history=name) for n in steps}
        totals[name] = {n: s.sum() for n, s in step_seconds(runs, steps, turns=32).items()}
    growth = {k: {n: t[n] / t[n // 2] for n in t if n // 2 in t} for k, t in totals.items()}

    def cell(name, n):
        if n not in totals[name]:
            return ""
        return f"{totals[name][n]:.3g}" + (f" ({growth[name][n]:.2f})" if n in growth[name] else "")

    table("Steps, 65 unknowns", *(f"`{name}`: seconds (growth)" for name in TARGETS))
    for n in lengths:
        row(n, *(cell(name, n) for name in TARGETS))
    missed = {name: t and max(growth[name].values()) > t for name, t in TARGETS.items()}
    row("Target", *(f"≤ {t}{' MISSED' * bool(missed[k])}" if t else "" for k, t in TARGETS.items()))
