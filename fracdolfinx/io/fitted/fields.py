"""The files of fitted fields: a picture of them all, and each as a grid for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.inverse.result import Fit, FittedField
from fracdolfinx.io.folder import replacing
from fracdolfinx.io.plots import figure, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUPPORT = "support: 1 from the data, 0 from the smoothing"


def field_summary(field: FittedField) -> dict[str, Any]:
    """Its entry in fit.json."""
    return {
        "axes": field.axes,
        "points": [along.tolist() for along in field.points],
        **{name: values.tolist() for name, values in _arrays(field).items()},
        "bounds": list(field.bounds),
        "scale": field.scale,
        "smoothing": {"weight": field.weight, "length": field.length},
    }


def _arrays(field: FittedField) -> dict[str, Array]:
    return {"values": field.values, "stderr": field.stderr, "support": field.support}


def write_grids(fields: Mapping[str, FittedField], folder: Path) -> None:
    """fit-NAME.vtr for each. Time takes the first free axis; after three, each has its arrays."""
    for name, field in fields.items():
        own = dict(zip(field.axes, field.points, strict=True))
        arrays = {name if k == "values" else f"{name} {k}": v for k, v in _arrays(field).items()}
        if len(own) == 4:
            times = list(enumerate(own.pop("t")))
            arrays = {
                f"{k} at t = {t:.12g}": v[..., i] for k, v in arrays.items() for i, t in times
            }
        places = [next(a for a in "xyz" if a not in own) if axis == "t" else axis for axis in own]
        along = dict(zip(places, own.values(), strict=True))
        coordinates = {axis: along.get(axis, np.zeros(1)) for axis in "xyz"}
        extent = " ".join(f"0 {len(points) - 1}" for points in coordinates.values())
        root = ElementTree.Element("VTKFile", type="RectilinearGrid", version="1.0")
        grid = ElementTree.SubElement(root, "RectilinearGrid", WholeExtent=extent)
        piece = ElementTree.SubElement(grid, "Piece", Extent=extent)
        ordered = {k: v.transpose(np.argsort(places)) for k, v in arrays.items()}
        for section, content in (("PointData", ordered), ("Coordinates", coordinates)):
            parent = ElementTree.SubElement(piece, section)
            for key, values in content.items():
                element = ElementTree.SubElement(
                    parent, "DataArray", type="Float64", Name=key, format="ascii"
                )
                element.text = " ".join(map(repr, values.ravel(order="F").tolist()))
        with replacing(folder / f"fit-{name}.vtr") as file:
            ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def field_picture(fit: Fit) -> "Figure":
    """A row for each field: its values, their standard deviations, and their support."""
    picture = figure(12, 3.6 * len(fit.fields))
    rows = picture.subplots(len(fit.fields), 3, squeeze=False)
    wells = dict(zip("xyz", np.unique(fit.data.x, axis=0).T, strict=False))
    for panels, (name, field) in zip(rows, fit.fields.items(), strict=True):
        # Of more than two axes, the middle slice shows.
        middle = [len(points) // 2 for points in field.points[2:]]
        cut = zip(field.axes[2:], field.points[2:], middle, strict=True)
        label = literal(name) + "".join(f", {axis} = {points[i]:g}" for axis, points, i in cut)
        titles = (label, "standard deviation", _SUPPORT)
        for axes, title, (key, values) in zip(panels, titles, _arrays(field).items(), strict=True):
            axes.set(xlabel=field.axes[0])
            axes.set_title(title, fontsize=10)
            if values.ndim == 1:
                _draw_curve(axes, field, key)
            else:
                _draw_map(axes, field, key, values.T[*middle[::-1]].T, wells)
    return picture


def _draw_curve(axes: "Axes", field: FittedField, key: str) -> None:
    axes.plot(field.points[0], _arrays(field)[key])
    if key == "values":
        low, high = (np.clip(field.values + s * field.stderr, *field.bounds) for s in (-2, 2))
        axes.fill_between(field.points[0], low, high, alpha=0.25, label="± 2 standard deviations")
        axes.set_yscale(field.scale)
        axes.legend(fontsize=8)
    else:
        axes.set_ylim(0, 1.02 if key == "support" else None)


def _draw_map(
    axes: "Axes", field: FittedField, key: str, values: Array, wells: Mapping[str, Array]
) -> None:
    style: dict[str, Any] = {"cmap": "viridis" if key == "values" else "magma"}
    if key == "support":
        style = {"cmap": "Blues", "vmin": 0, "vmax": 1}
    elif np.isfinite(values).all():
        style["norm"] = field.scale
    image = axes.pcolormesh(*field.points[:2], values.T, shading="gouraud", **style)
    axes.figure.colorbar(image, ax=axes)
    axes.set(ylabel=field.axes[1])
    if wells.keys() >= set(field.axes[:2]):
        places = (wells[axis] for axis in field.axes[:2])
        axes.plot(*places, "o", color="white", markeredgecolor="0.2", markersize=4)
