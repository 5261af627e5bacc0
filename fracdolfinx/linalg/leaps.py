"""Noticing that a matrix has changed so much, in some place, that its preconditioner misleads.

Our solvers stop on the preconditioned residual, which stands for the error only while the
preconditioner resembles the matrix. The count of iterations does not show when it has ceased to.
"""

from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled

# The factor by which an entry may change, if it is at least this share of its row's greatest.
LEAP, _SIGNIFICANT = 30.0, 0.05


@compiled
def has_leapt(starts: NDArray, old: Array, new: Array) -> bool:
    """Whether an entry that counts in its row has grown or shrunk by the factor `LEAP`."""
    for row in range(len(starts) - 1):
        before = after = fallen = risen = 0.0
        for k in range(starts[row], starts[row + 1]):
            a, b = abs(old[k]), abs(new[k])
            before, after = max(before, a), max(after, b)
            fallen, risen = max(fallen, a * (a > LEAP * b)), max(risen, b * (b > LEAP * a))
        if fallen > _SIGNIFICANT * before or risen > _SIGNIFICANT * after:
            return True
    return False
