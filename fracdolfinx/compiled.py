"""The one setting with which loops are compiled."""

from numba import njit

# Fused multiply-add only: NaN and infinity must keep their meaning.
compiled = njit(cache=True, fastmath={"contract"}, error_model="numpy")
