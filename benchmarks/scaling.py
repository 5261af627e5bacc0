"""How the time grows when the number of steps doubles."""

from heat import fractional_model
from timing import row, table

import fracdolfinx as fd

TARGETS = {"soe": 2.15, "fdac": 2.5, "direct": None}
LONGEST_DIRECT = 2**13


def main():
    model, before, worst = fractional_model(fd.make_mesh("interval", 64), "case"), {}, {}
    table("Steps, 65 unknowns", *(f"`{name}`: seconds (growth)" for name in TARGETS))
    for steps in (2**power for power in range(10, 17)):
        cells, grid = [], fd.TimeGrid.uniform(1, steps)
        for name in TARGETS:
            if name == "direct" and steps > LONGEST_DIRECT:
                cells.append("")
                continue
            runs = (
                fd.solve(model, grid, history=name) for _ in range(1 if name == "direct" else 3)
            )
            seconds = min(result.seconds["stepping"] for result in runs)
            growth = seconds / before.get(name, seconds)
            cells.append(f"{seconds:.3g}" + (f" ({growth:.2f})" if name in before else ""))
            before[name], worst[name] = seconds, max(worst.get(name, 0), growth)
        row(steps, *cells)
    row("Target", *(f"≤ {t}{' MISSED' * (worst[n] > t)}" if t else "" for n, t in TARGETS.items()))
