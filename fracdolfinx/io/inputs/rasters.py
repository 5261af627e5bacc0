"""Rasters from ESRI ASCII files, GeoTIFF and NumPy's .npy."""

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.coefficients.inputs.base import require_size
from fracdolfinx.coefficients.inputs.raster import MAX_PIXELS, Raster
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief, require_count, require_number
from fracdolfinx.core.resources import require_memory
from fracdolfinx.io.inputs.esri import is_esri, parse_esri
from fracdolfinx.io.text import read_text

MAX_TEXT_BYTES = 2**29
_BYTES_PER_PIXEL, _BYTES_PER_CHARACTER = 40, 6
_MARKS = (-9999, -99999, -32768, -32767)
_TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")


class Image(NamedTuple):
    """What a file says: values with NaN for no data, and their bounds and axes if it has any."""

    values: Array
    bounds: Any = None
    axes: str | None = None


Reader = Callable[[Path, Any], Image]


def reader_for(path: Path, start: bytes) -> Reader | None:
    """By the file's first bytes, or failing those by its name; None if it is no raster."""
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY") or suffix in (".npy", ".npz"):
        return _read_npy
    if _TIFF.match(start) or suffix in (".tif", ".tiff"):
        return _read_geotiff
    return _read_esri if is_esri(start) else None


def read_raster(reader: Reader, path: Path, keys: dict[str, Any], doubts: list[str]) -> Raster:
    """The file's raster. The keys `bounds` and `axes` replace what it says."""
    if "band" in keys and reader is not _read_geotiff:
        raise InputError("only a GeoTIFF has a band")
    missing = keys.get("missing", [])
    missing = missing if isinstance(missing, list | tuple) else [missing]
    require_count("the number of marks in missing", len(missing), 0, 100)
    marks = [require_number("missing", mark) for mark in missing]
    values, bounds, axes = reader(path, keys.get("band"))
    for mark in marks:
        values[np.abs(values - mark) <= 1e-7 * abs(mark)] = np.nan
    # The greatest float32 is a mark whether or not the file says so.
    values[np.isfinite(values) & (np.abs(values) > 3.4e38) & (np.abs(values) < 3.41e38)] = np.nan
    if "missing" not in keys and (least := np.fmin.reduce(values, axis=None)) in _MARKS:
        doubts.append(
            f"it has the value {least:g}, which looks like a mark for no data; set missing to "
            f"[{least:g}] if it is one, or to [] if not"
        )
    if (bounds := keys.get("bounds", bounds)) is None:
        raise InputError(
            "it does not say where it lies; give bounds, the outer edges of its pixels, as "
            "[low, high] for each axis"
        )
    own = {key: keys[key] for key in ("interpolation", "fill") if key in keys}
    return Raster(values, bounds, axes=keys.get("axes", axes), **own)


def _require_room(pixels: int) -> None:
    require_size("it", pixels, MAX_PIXELS)
    require_memory(_BYTES_PER_PIXEL * pixels, "it", "crop it to the mesh")


def _read_esri(path: Path, band: Any) -> Image:
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB; crop it")
    require_memory(_BYTES_PER_CHARACTER * size, "reading it", "crop it to the mesh")
    return Image(*parse_esri(read_text(path, MAX_TEXT_BYTES), _require_room), "-yx")


def _read_npy(path: Path, band: Any) -> Image:
    try:
        # Mapped, so that the size is known before anything is read. Objects cannot be mapped.
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:
        raise InputError(
            f"it is not one whole array of numbers as numpy.save writes it ({error})"
        ) from None
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"it holds {brief(array.dtype)} of shape {array.shape}, not real numbers")
    _require_room(array.size)
    return Image(np.array(array, dtype=np.float64))


def _read_geotiff(path: Path, band: Any) -> Image:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "a GeoTIFF needs rasterio: pip install 'fracdolfinx[geotiff]', or save the raster as "
            "ESRI ASCII"
        ) from None
    try:
        # With the driver fixed, a file that only points to others is not followed.
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.resolve(), driver="GTiff") as file,
        ):
            _require_room(math.prod(file.shape))
            if band is None and sum(kind.name != "alpha" for kind in file.colorinterp) > 1:
                raise InputError(f"it has {file.count} bands; choose one with band, from 1")
            band = require_count("band", 1 if band is None else band, 1, file.count)
            if "complex" in file.dtypes[band - 1]:
                raise InputError("it holds complex numbers")
            values = file.read(band, masked=True).astype(np.float64).filled(np.nan)
            values = values * file.scales[band - 1] + file.offsets[band - 1]
            transform, (rows, columns) = file.transform, file.shape
    except rasterio.errors.RasterioError as error:
        raise InputError(f"it is damaged, or not a GeoTIFF: {error.__cause__ or error}") from None
    if transform.is_identity:
        return Image(values, None, "-yx")
    dx, skew_x, left, skew_y, dy, top = transform[:6]
    if abs(skew_x * rows) > 1e-4 * abs(dx) or abs(skew_y * columns) > 1e-4 * abs(dy):
        raise InputError("it is rotated; resample it along the axes, as gdalwarp does")
    bounds = np.sort([[left, left + columns * dx], [top, top + rows * dy]])
    return Image(values, bounds, "-" * (dy < 0) + "y" + "-" * (dx < 0) + "x")
