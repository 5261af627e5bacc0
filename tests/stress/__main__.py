"""Run many random comparisons, and print the first that fails as a small case."""

import argparse
import pprint
import sys
import time
import traceback
from collections import Counter

from mpi4py import MPI

from stress import laplacian, seeds

OPTIONAL = ("velocity", "anisotropy", "reaction", "well", "outlet", "inlet", "laplacian", "history")
OPTIONAL += ("source", "initial", "diffusivity", "storage", "stages")
OPTIONAL += ("exchange", "flow", "dispersivity", "sampler", "advection", "gauges", "large")
SLOW = 20
FAMILIES = {"general": seeds.draw, "laplacian": laplacian.draw}


def failure(check, problem, view):
    try:
        check(problem, view)
    except Exception as error:
        return error
    return None


def simpler(problem, view):
    """Every case with one part less."""
    for key in view:
        yield problem, {k: v for k, v in view.items() if k != key}
    for key in (key for key in OPTIONAL if key in problem):
        yield {k: v for k, v in problem.items() if k != key}, view
    terms = problem["memory"]
    for i, term in enumerate(terms):
        yield problem | {"memory": terms[:i] + terms[i + 1 :]}, view
        for key, value in {"order": 0.5, "weight": 1, "tempering": 0, "kind": "caputo"}.items():
            if term.get(key, value) != value:
                yield problem | {"memory": [*terms[:i], term | {key: value}, *terms[i + 1 :]]}, view
    if problem["degree"] > 1:
        yield problem | {"degree": 1}, view


def shrink(check, problem, view, error):
    """Drop parts while it fails in the same way."""
    shrinks = check.__name__ in ("plain", "quadrature", "adaptive", "view")
    for smaller in simpler(problem, view) if shrinks else ():
        found = failure(check, *smaller)
        if type(found) is type(error) and str(found)[:12] == str(error)[:12]:
            return shrink(check, *smaller, found)
    return problem, view, error


def main():
    parser = argparse.ArgumentParser(prog="stress", description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--family", choices=FAMILIES, default="general")
    parser.add_argument("--keep-going", action="store_true", help="do not stop at a failure")
    args, began, passed, failed = parser.parse_args(), time.monotonic(), Counter(), 0
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *words, **options: None
    for seed in range(args.first, args.first + args.count):
        check, problem, view = FAMILIES[args.family](seed)
        started, error = time.monotonic(), failure(check, problem, view)
        if (seconds := time.monotonic() - started) > SLOW:
            say(f"seed {seed} took {seconds:.0f} s", flush=True)
        if error is None:
            passed[check.__name__] += 1
            if passed.total() % 100 == 0:
                say(f"{passed.total()} passed in {time.monotonic() - began:.0f} s", flush=True)
            continue
        problem, view, error = shrink(check, problem, view, error)
        failed += 1
        say(f"\n# Seed {seed} fails. Run this in tests/:")
        say(f"from {check.__module__} import {check.__name__}")
        say(f"problem = {pprint.pformat(problem, width=100, compact=True, sort_dicts=False)}")
        say(f"{check.__name__}(problem, {view})")
        say("".join(traceback.format_exception(error, limit=-2)), flush=True)
        if not args.keep_going:
            break
    say(f"{passed.total()} passed, {failed} failed", dict(passed), sep="\n")
    return int(failed > 0)


sys.exit(main())
