"""Meshes for the fractional Laplacian, and its dense matrices found in other ways."""

import math

from mpi4py import MPI

import numpy as np
from scipy import linalg, stats

import fracdolfinx as fd
from fracdolfinx.fem.space import Space


def jittered(dim, cells, seed=0, grading=1.0):
    """The points and cells of a unit box whose nodes are shaken, and crowd towards a corner."""
    shape = ("interval", "square", "cube")[dim - 1]
    geometry = fd.make_mesh(shape, cells, comm=MPI.COMM_SELF).mesh.geometry
    points = geometry.x[:, :dim].copy()
    points += (
        np.random.default_rng(seed).uniform(-0.2, 0.2, points.shape)
        / cells
        * (abs(points - 0.5) < 0.499)
    )
    return points * points.max(axis=1, keepdims=True) ** (grading - 1), geometry.dofmaps[0].copy()


def dense(operator):
    """The matrix of a `FractionalOperator` on one rank, at the free unknowns; and those."""
    x, y = operator.matrix.createVecs()
    free, columns = np.setdiff1d(np.arange(x.getSize()), operator.fixed), []
    for j in free:
        x.array[:] = np.arange(x.getSize()) == j
        operator.matrix.mult(x, y)
        columns.append(y.array[free])
    return np.array(columns).T, free


def on_a_line(x, order, skewness=0.0):
    """The closed form for the inner hats on any increasing nodes, for an order other than 1."""
    slopes = np.diff(np.eye(len(x), dtype=np.longdouble), axis=0)[:, 1:-1] / np.diff(x)[:, None]
    kinks, apart = np.diff(slopes, axis=0, prepend=0, append=0), np.subtract.outer(x, x)
    kernel = (1 + skewness * np.sign(apart)) * np.abs(apart).astype(np.longdouble) ** (3 - order)
    return (kinks.T @ kernel @ kinks).astype(float) * _line_factor(order)


def _line_factor(order):
    return 1 / (2 * math.gamma(4 - order) * math.cos(math.pi * order / 2))


def along_lines(V, free, order, lines=2**15):
    """The integral operator as a mean of 1D ones, since |ξ|^α is one of |ξ·θ|^α over directions.

    On each line the hats are piecewise linear, and the closed form holds. The lines are
    quasi-random, and traced in coordinates in which the mesh is round.
    """
    dim, cells = V.mesh.topology.dim, V.dofmap.list
    x = V.tabulate_dof_coordinates()[:, :dim]
    x = x - x.mean(axis=0)
    stretch = np.linalg.cholesky(np.cov(x.T))
    x = x @ np.linalg.inv(stretch).T
    radius = np.linalg.norm(x, axis=1).max()
    shapes = np.linalg.inv(np.concatenate([x[cells], np.ones((*cells.shape, 1))], axis=2))
    hats = (cells[:, :, None] == free).astype(float)
    total = np.zeros((len(free), len(free)))
    for draws in np.split(stats.qmc.Sobol(2 * dim - 2, seed=1).random(lines), lines // 1024):
        along, through, shrunk = _lines(draws, radius, np.linalg.inv(stretch))
        slopes = np.einsum("la,cak->lck", along, shapes[:, :dim], optimize=True)
        zeros = (
            -(np.einsum("la,cak->lck", through, shapes[:, :dim], optimize=True) + shapes[:, dim])
            / slopes
        )
        enters = np.where(slopes > 0, zeros, -np.inf).max(axis=2)
        leaves = np.where(slopes < 0, zeros, np.inf).min(axis=2)
        crossed = enters < leaves
        hit = np.arange(len(draws))[:, None], np.argsort(~crossed)[:, : crossed.sum(axis=1).max()]
        kinks = np.einsum("lck,lckn->lcn", slopes[hit] * crossed[hit][..., None], hats[hit[1]])
        kinks, at = (
            np.hstack([kinks, -kinks]),
            np.hstack([enters[hit], leaves[hit]]).clip(-radius, radius),
        )
        kernel = np.abs(at[:, :, None] - at[:, None]) ** (3 - order)
        kernel *= shrunk[..., None] ** order
        total += np.tensordot(kinks, kernel @ kinks, ([0, 1], [0, 1]))
    across = 2 * radius if dim == 2 else math.pi * radius**2
    mean = math.gamma(dim / 2) * math.gamma((1 + order) / 2) / math.gamma((dim + order) / 2)
    factor = np.linalg.det(stretch) * across * math.sqrt(math.pi) / mean
    return total * factor * _line_factor(order) / lines


def _lines(draws, radius, rounding):
    """Their directions, a point of each, and by how much the map lengthens them."""
    cos, sin = np.cos(np.pi * draws[:, 0]), np.sin(np.pi * draws[:, 0])
    up = 2 * draws[:, 1] - 1
    flat = np.sqrt(1 - up**2)
    along = np.column_stack([cos, sin] if len(rounding) == 2 else [flat * cos, flat * sin, up])
    along = along @ rounding.T
    along /= (lengths := np.linalg.norm(along, axis=1, keepdims=True))
    if len(rounding) == 2:
        return along, along[:, ::-1] * [-1, 1] * radius * up[:, None], lengths
    level, turn = np.cross(along, [0, 0, 1]), 2 * np.pi * draws[:, 2:3]
    level /= np.linalg.norm(level, axis=1, keepdims=True)
    through = np.cos(turn) * level + np.sin(turn) * np.cross(along, level)
    return along, radius * np.sqrt(draws[:, 3:]) * through, lengths


def local_matrices(domain, degree, free):
    """The dense mass and stiffness matrices."""
    space = Space.of(domain, degree)
    both = np.zeros((2, space.size, space.size))
    both[:, space.pattern.rows, space.pattern.columns] = space.mass, space.stiffness
    return both[:, free][:, :, free]


def spectral_matrix(domain, degree, free, order):
    """By all the eigenfunctions."""
    mass, stiffness = local_matrices(domain, degree, free)
    values, modes = linalg.eigh(stiffness, mass)
    powers = np.abs(values) ** (order / 2) * (values > 1e-13 * values[-1])
    return mass @ (modes * powers) @ modes.T @ mass


def spectral_distance(found, expected):
    """The greatest relative error of the energy, over all functions."""
    return np.abs(linalg.eigvalsh(found, expected) - 1).max()
