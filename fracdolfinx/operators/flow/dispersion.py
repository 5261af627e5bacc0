"""Mechanical dispersion, from the velocity."""

from collections.abc import Sequence

import numpy as np

from fracdolfinx.core.arrays import Array


def dispersed(diffusivity: Array, dispersivities: Sequence[Array], velocity: Array) -> Array:
    """K + α_T |v| I + (α_L − α_T) v vᵀ/|v|, with the points last.

    A third dispersivity takes the place of α_T in every pair of axes that includes z, as in
    Burnett and Frind's tensor.
    """
    dim, (along, *others) = len(velocity), dispersivities
    speed = np.sqrt((velocity**2).sum(axis=0))
    scaled = velocity / np.sqrt(np.where(speed > 0, speed, 1.0))
    (count,) = np.broadcast_shapes(*(a.shape[-1:] for a in (diffusivity, speed, *dispersivities)))
    tensor = np.zeros((dim, dim, count))
    tensor += diffusivity if diffusivity.ndim == 3 else np.eye(dim)[..., None] * diffusivity
    for i in range(dim):
        tensor[i, i] += along * scaled[i] ** 2
        for j in range(i):
            across = others[-1] if i == 2 else others[0]
            tensor[i, i] += across * scaled[j] ** 2
            tensor[j, j] += across * scaled[i] ** 2
            mixed = (along - across) * scaled[i] * scaled[j]
            tensor[i, j] += mixed
            tensor[j, i] += mixed
    return tensor
