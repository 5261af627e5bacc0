"""Integrals over cells by adaptive subdivision, against which fixed rules are checked.

A cell is held as the 2^d corners of a multilinear map from the unit box; a simplex repeats some.
Curved cells are taken as straight. Nothing here communicates.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.coefficients.fields import Piece
from fracdolfinx.coefficients.intervals import enclose
from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.mesh.points import polynomial_basis
from fracdolfinx.mesh.state import cell_nodes

_COLLAPSED = {"triangle": [0, 1, 2, 2], "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3]}
_MOST_LEVELS, _BOXES_A_LEVEL, _MOST_BOXES = 30, 8192, 16384
# A sample is small if each of its boxes stands for more than this many.
_FEW = 16
_BLIND_LEVELS = {1: 8, 2: 4, 3: 2}
# A box is divided while it may err by this share of its cell's integral.
_TOLERANCE = 3e-4
# Boxes stop this far short of their sides, on which a jump is no feature of theirs.
_MARGIN = 1e-7


class Integrals(NamedTuple):
    """For each cell, unless it says otherwise.

    Attributes:
        means: Of f.
        errors: What those may err by.
        sampled: The part of the mean of |f| that rests on a small sample of boxes.
        moments: ∫ f P_k on the reference cell, for the orthonormal polynomials up to some degree.
        thinned: For all cells: there were too many boxes to divide each that needed it.
    """

    means: Array
    errors: Array
    sampled: Array
    moments: Array
    thinned: bool


def corners_of(mesh: Mesh, cells: Indices) -> Array:
    """Shape (2^d, 3, cells)."""
    nodes = cell_nodes(mesh)[cells][:, _corner_order(mesh)]
    return mesh.geometry.x[nodes].transpose(1, 2, 0)


def _corner_order(mesh: Mesh) -> list[int]:
    return _COLLAPSED.get(mesh.topology.cell_name(), list(range(2**mesh.topology.dim)))


def overshoot(
    piece: Piece, corners: Array, cells: Indices, t: float, least: Array, greatest: Array
) -> Array:
    """How far the piece may leave this range in each box in these cells; 0 if that is unknown."""
    if piece.expression is None:
        return np.zeros_like(least)
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = _MARGIN * (high - low)
    bottom, top = enclose(piece.expression, low + margin, high - margin, t, cells)
    return np.nan_to_num(np.fmax(top - greatest, least - bottom))


def can_integrate(piece: Piece, dim: int, cells: int) -> bool:
    """Whether `integrate` can afford to look at so many cells more closely than any fixed rule."""
    return cells << (dim * _blind_levels(piece, dim)) <= _MOST_BOXES


def _blind_levels(piece: Piece, dim: int) -> int:
    """Without a formula there are no bounds, so every box is divided this often."""
    return 0 if piece.expression else _BLIND_LEVELS[dim]


@np.errstate(all="ignore")
def integrate(
    piece: Piece, mesh: Mesh, cells: Indices, t: float, degree: int = 0, scale: Array | float = 0.0
) -> Integrals:
    """The integrals at time t. Errors count beside the mean of |f|, plus `scale`."""
    dim, count = mesh.topology.dim, len(cells)
    shapes, slopes, fine, coarse, halves = _reference(dim)
    vertices = basix.geometry(mesh.basix_cell())[_corner_order(mesh)]
    # Each corner has its three coordinates, and then those in the reference cell.
    corners = np.hstack([corners_of(mesh, cells), np.repeat(vertices[..., None], count, axis=2)])
    cell, (errors, sizes, sampled) = np.arange(count), np.zeros((3, count))
    # How many boxes each one stands for.
    counts, thinned = np.ones(count), False
    moments = np.zeros((count, polynomial_basis(mesh, degree, vertices).shape[2]))
    whole, blind = basix.cell.volume(mesh.basix_cell()), _blind_levels(piece, dim)
    for level in range(_MOST_LEVELS if count else 0):
        passed_on = counts
        if level >= blind:
            x = np.tensordot(shapes, corners, 1).transpose(1, 0, 2)
            homes = cells[cell]
            f = piece.evaluate(x[:3].reshape(3, -1), t, np.tile(homes, len(shapes)))
            f = np.broadcast_to(f, x[0].size)
            f = np.nan_to_num(f.reshape(x[0].shape), posinf=0, neginf=0)
            # The map to the reference cell has a triangular Jacobian.
            jacobians = np.prod([slopes[j] @ corners[:, 3 + j] for j in range(dim)], axis=0)
            value = fine @ (f * jacobians)
            error = np.abs(value - coarse @ (f * jacobians))
            least, greatest = f.min(axis=0), f.max(axis=0)
            unseen = overshoot(piece, corners[:, :3], homes, t, least, greatest) - (
                greatest - least
            )
            doubt = counts * np.maximum(error, unseen * (fine @ jacobians))
            size = sizes + np.bincount(cell, counts * np.abs(value), count) + scale * whole
            need = np.minimum(doubt / (size[cell] + 1e-300), 1.0) * (level + 1 < _MOST_LEVELS)
            passed_on = counts * _chosen(
                np.where(need > _TOLERANCE, need, 0.0), _BOXES_A_LEVEL >> dim
            )
            thinned |= bool(np.any(passed_on > counts))
            # What a box does not pass on to its halves, it counts itself.
            done, used = np.flatnonzero(passed_on != counts), fine > 0
            own = (counts - passed_on)[done]
            errors += np.bincount(cell[done], np.maximum(own, 0) * error[done], count)
            sizes += np.bincount(cell[done], own * np.abs(value[done]), count)
            sampled += np.bincount(
                cell[done], own * np.abs(value[done]) * (counts[done] > _FEW), count
            )
            weighted = own * (fine[:, None] * f * jacobians)[used][:, done]
            places = np.ascontiguousarray(x[3:, used][..., done].reshape(dim, -1).T)
            basis = polynomial_basis(mesh, degree, places)[0] if len(done) else moments[:0]
            np.add.at(moments, np.tile(cell[done], len(weighted)), weighted.reshape(-1, 1) * basis)
            sizes = np.maximum(sizes, 0.0)
        if not len(split := np.flatnonzero(passed_on)):
            break
        corners = np.concatenate(np.tensordot(halves, corners[..., split], 1), axis=2)
        cell, counts = np.tile(cell[split], len(halves)), np.tile(passed_on[split], len(halves))
    means = moments[:, 0] / math.sqrt(whole)
    return Integrals(means, errors / whole, np.abs(sampled) / whole, moments, thinned)


def _chosen(needs: Array, most: int) -> Array:
    """1 for each box with a need, if `most` may be divided; else 1/chance for a sample, and 0.

    The chances go with the needs, so the sums stay right on average.
    """
    if np.count_nonzero(needs) <= most:
        return (needs > 0).astype(float)
    chances = np.minimum(needs * (most / needs.sum()), 1.0)
    picked = np.random.default_rng(len(needs)).random(len(needs)) < chances
    return np.where(picked, 1 / chances, 0.0)


@cache
def _reference(dim: int) -> tuple[Array, Array, Array, Array, Array]:
    """Shape functions and their slopes at two Gauss rules, both rules' weights, and the halves."""
    bits = np.array([b[::-1] for b in itertools.product((0, 1), repeat=dim)])

    def factors(points: Array) -> Array:
        return np.where(bits, points[:, None], 1 - points[:, None])

    rules = []
    for count in (3, 2):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        places = np.array(list(itertools.product(range(count), repeat=dim)))
        rules.append(((1 + nodes[places]) / 2, (weights[places] / 2).prod(axis=1)))
    (first, fine), (second, coarse) = rules
    along = factors(np.vstack([first, second]))
    slopes = [(2 * bits[:, j] - 1) * np.delete(along, j, axis=2).prod(axis=2) for j in range(dim)]
    halves = np.array([factors((half + bits) / 2).prod(axis=2) for half in bits])
    fine, coarse = np.pad(fine, (0, len(coarse))), np.pad(coarse, (len(fine), 0))
    return along.prod(axis=2), np.array(slopes), fine, coarse, halves
