"""Reading data that a test gives as text, bytes or a workbook."""

from pathlib import Path
from tempfile import TemporaryDirectory

from openpyxl import Workbook

import fracdolfinx as fd

PROBES = {"outlet": [1.0], "Well A": [0.5]}


def read(content, **options):
    with TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        if isinstance(content, Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fd.read_data(path, PROBES, **options)


def workbook(*sheets):
    book = Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


def notes(data):
    return "\n".join(data.notes)
