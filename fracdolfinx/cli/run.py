"""Solve a case file."""

import argparse

from fracdolfinx.cli.options import add_case_arguments, output_folder
from fracdolfinx.io.case import read_case
from fracdolfinx.io.output import run_case

_LISTED = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fracdolfinx run`."""
    add_case_arguments(parser)
    parser.add_argument(
        "--resume",
        action="store_true",
        help="continue from the checkpoint in DIR; a later time.end extends the run",
    )


def run(args: argparse.Namespace) -> int:
    """Solve, and say what came of it."""
    case, folder = read_case(args.case, args.set), output_folder(args)
    summary = run_case(case, folder, force=args.force, resume=args.resume, progress=not args.quiet)
    if args.quiet or case.model.domain.comm.rank:
        return 0
    seconds, balance = summary["seconds"], summary["balance"]
    print(
        f"{summary['dofs']} unknowns, {summary['steps']} steps on {summary['ranks']} rank(s): "
        f"{seconds['setup']:.2f} s to set up, {seconds['stepping']:.2f} s to step "
        f"(history {summary['history']}, coefficients {summary['coefficients']})"
    )
    print(
        "mass balance:",
        ", ".join(f"{k} {v:.6g}" for k, v in balance.items() if v or k == "imbalance"),
    )
    if flow := summary.get("flow"):
        leaving = flow["boundaries"] | flow["wells"] | {"recharge": flow["recharge"]}
        parts = [f"{name} {rate:.6g}" for name, rate in leaving.items() if rate]
        print("water leaving:", ", ".join(parts[:_LISTED]) + ", ..." * (len(parts) > _LISTED))
    for note in summary.get("notes", ()):
        print(f"note: {note}")
    if "time_error_estimate" in summary:
        print(f"error in time: about {summary['time_error_estimate']:.1e} of the greatest |u|")
    if "error_l2_max" in summary:
        print(
            f"L2 error: {summary['error_l2_max']:.4e} at most, "
            f"{summary['error_l2_final']:.4e} at the end"
        )
    if summary["path"]:
        causes = "; ".join(f"{name} ({why})" for name, why in summary["slowed_by"].items())
        print(f"path: {summary['path']}" + (f"; slowed by {causes}" if causes else ""))
    print(f"results in {folder}" + ("; open fields.pvd in ParaView" if case.fields else ""))
    return 0
