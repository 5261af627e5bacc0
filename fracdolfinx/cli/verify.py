"""Recompute the published tables, and print them beside our values."""

import argparse
import textwrap

from mpi4py import MPI

from fracdolfinx.verification.tables import MODULES, Table, recompute


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fracdolfinx verify`."""
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help=f"one of {', '.join(MODULES)}; all by default"
    )
    parser.add_argument("--full", action="store_true", help="every row, on finer meshes")
    parser.add_argument("--markdown", action="store_true", help="print the tables as Markdown")


def run(args: argparse.Namespace) -> int:
    """Print each table as it is finished. The status is 1 if any number is out of tolerance."""
    comm = MPI.COMM_WORLD

    def say(*lines: str) -> None:
        if comm.rank == 0:
            print(*lines, sep="\n", flush=True)

    checked, failed = 0, []
    for name in MODULES if args.name is None else [args.name]:
        tables = recompute(name, args.full, comm)
        say(f"## {name}" if args.markdown else f"== {name}", "")
        for table in tables:
            say(*(_markdown(table) if args.markdown else _plain(table)), "")
            checked += sum(row.against is not None or not row.passed for row in table.rows)
            failed += [f"{name}, {table.title}: {r.label}" for r in table.rows if not r.passed]
    say(
        *(f"MISMATCH in {place}" for place in failed),
        f"{checked - len(failed)} of {checked} checked numbers match.",
    )
    return comm.bcast(int(bool(failed)))


def _cells(table: Table) -> list[list[str]]:
    """Headings and rows, without the columns that are empty."""
    rows = table.rows
    columns = [["", *(row.label for row in rows)]]
    for name in ("published", "independent", "theory", "ours"):
        columns.append([name, *_numbers([getattr(row, name) for row in rows])])
    columns += [
        [
            "difference",
            *(f"{r.difference:.1e} from {r.against}" if r.against else "" for r in rows),
        ],
        ["limit", *(f"{row.tolerance:.2g}" if row.against else "" for row in rows)],
        ["", *("MISMATCH" if not r.passed else "ok" if r.against else "" for r in rows)],
    ]
    return [list(row) for row in zip(*(c for c in columns if any(c[1:])), strict=True)]


def _numbers(values: list[float | None]) -> list[str]:
    # A column that was printed with three digits is not padded to five.
    digits = 3 if all(v is None or float(f"{v:.2e}") == v for v in values) else 5
    return [
        "" if v is None else f"{v:#.{digits}g}" if 0.1 <= abs(v) < 100 else f"{v:.{digits - 1}e}"
        for v in values
    ]


def _plain(table: Table) -> list[str]:
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  " + "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]
    return [table.title, *lines, *textwrap.wrap(table.note, 96)]


def _markdown(table: Table) -> list[str]:
    head, *rows = _cells(table)
    lines = [
        "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
        for row in (head, ["---"] * len(head), *rows)
    ]
    note = [*textwrap.wrap(table.note, 100), ""] if table.note else []
    return [f"### {table.title}", "", *note, *lines]
