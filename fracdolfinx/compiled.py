"""The settings with which loops are compiled."""

from typing import Any

from numba import njit, types
from numba.extending import overload

# Fused multiply-add only: NaN and infinity must keep their meaning.
compiled = njit(cache=True, fastmath={"contract"}, error_model="numpy")
# For loops that sum, which vectorise only if the order of the terms is free.
summing = njit(cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")


def entry(values: Any, i: int) -> Any:
    """values[i], where a number stands for the same value at every i."""
    return values if isinstance(values, float) else values[i]


@overload(entry, inline="always")
def _compile_entry(values, i):  # type: ignore[no-untyped-def]  # Numba compares signatures
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values
