"""Fingerprints: what tells one problem from another."""

import hashlib

import numpy as np

from fracdolfinx.core.arrays import Array

# What makes a problem the one it is: by name, a text, or sums paired with their scales.
Fingerprint = dict[str, str | list[float]]


def scattered(numbers: np.ndarray) -> Array:
    """Values in [0, 1) without a pattern, for whole numbers: their multiples of the golden mean."""
    return numbers * 0.6180339887498949 % 1


def digest(data: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(data).hexdigest()[:24]


def differences(stored: Fingerprint, present: Fingerprint) -> list[str]:
    """The names of the parts in which two problems differ."""
    names = [name for name in stored | present if not _agree(stored.get(name), present.get(name))]
    # Coefficients are sampled on the mesh and the grid, so they differ whenever those do.
    names = [name for name in names if name in ("mesh", "time", "time grid")] or names
    return list(dict.fromkeys(name.removesuffix(" (formula)") for name in names))


def _agree(a: str | list[float] | None, b: str | list[float] | None) -> bool:
    if not (isinstance(a, list) and isinstance(b, list) and len(a) == len(b)):
        return a == b
    return bool(np.all(np.abs(np.subtract(a, b)) <= 1e-12 * np.repeat(a[1::2], 2)))
