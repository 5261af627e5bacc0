"""The types of arrays."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Values = float | Array

Indices = NDArray[np.int32]

Mask = NDArray[np.bool_]


class Uniform(np.ndarray):
    """Marks an input of a form that is the same everywhere, and so becomes a `fem.Constant`."""


class PerCell(np.ndarray):
    """Marks an input of a form that has one value per cell, not one per quadrature point."""
