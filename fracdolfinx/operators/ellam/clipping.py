"""Compiled loops that cut simplices along the lattice's planes and integrate over the pieces."""

import math

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled_with

Integers = NDArray[np.int64]
# How many cells along an axis the foot of one cell may span. The pieces multiply with each.
MAX_SPAN = 3.0
# A vertex this near a plane, in cells, lies on it.
_ON_PLANE = 1e-12
_LANES = 64


@compiled_with(error_model="numpy")
def cut_cells(
    shape: tuple[int, ...],
    feet: Array,
    corners: Integers,
    paths: Integers,
    jacobians: Array,
    begin: int,
    capacity: int,
) -> tuple[int, Array, Array, Integers, Integers]:
    """Cut cells from `begin` on into at most `capacity` simplices, each inside one old cell.

    Returns:
        The first cell left uncut; each piece's vertices, in its old cell and then in its new one;
        its Jacobian; the overlap it belongs to; and each overlap's old index and new cell.
    """
    dim, reach = len(shape), int(MAX_SPAN) + 2  # The compiler knows a tuple's length.
    pieces, sizes = np.empty((capacity, dim + 1, 2 * dim)), np.empty(capacity)
    owners, overlaps = np.empty(capacity, np.int64), np.empty((capacity, dim + 1), np.int64)
    depth = dim * (dim + 1) * reach
    stack, stacked_sizes = np.empty((depth, dim + 1, 2 * dim)), np.empty(depth)
    origin, source = np.empty(dim, np.int64), np.empty(dim, np.int64)
    known = np.full(reach**dim, -1)
    count = found = 0
    for cell in range(begin, len(corners)):
        count_before, found_before = count, found
        for axis in range(dim):
            least = np.inf
            for corner in range(1 << dim):
                least = min(least, feet[corners[cell, corner], axis])
            origin[axis] = math.floor(min(max(least, -reach), shape[axis]))
        for simplex in range(len(paths)):
            for vertex in range(dim + 1):
                corner = 0
                for axis in range(dim):
                    corner += paths[simplex, vertex, axis] << axis
                for axis in range(dim):
                    stack[0, vertex, axis] = feet[corners[cell, corner], axis] - origin[axis]
                    stack[0, vertex, dim + axis] = paths[simplex, vertex, axis]
            stacked_sizes[0] = jacobians[cell, simplex]
            top = 0 if -reach < origin.min() else -1
            while top >= 0:
                inside, crossed, key = True, -1, 0
                for axis in range(dim):
                    low = high = 0
                    for vertex in range(1, dim + 1):
                        if stack[top, vertex, axis] < stack[top, low, axis]:
                            low = vertex
                        if stack[top, vertex, axis] > stack[top, high, axis]:
                            high = vertex
                    source[axis] = int(min(stack[top, low, axis] + _ON_PLANE, reach))
                    inside = origin[axis] + source[axis] < shape[axis] - 1
                    if inside and stack[top, high, axis] > source[axis] + 1 + _ON_PLANE:
                        crossed = axis
                        break
                    inside &= origin[axis] + source[axis] >= 0
                    if not inside:
                        break
                    key = key * reach + source[axis]
                if crossed >= 0:
                    # Splitting the edge from `low` to `high` at the plane gives two simplices.
                    below, above = stack[top, low, crossed], stack[top, high, crossed]
                    share = (source[crossed] + 1 - below) / (above - below)
                    for k in range(2 * dim):
                        for vertex in range(dim + 1):
                            stack[top + 1, vertex, k] = stack[top, vertex, k]
                        stack[top, low, k] += share * (stack[top, high, k] - stack[top, low, k])
                        stack[top + 1, high, k] = stack[top, low, k]
                    stacked_sizes[top + 1] = share * stacked_sizes[top]
                    stacked_sizes[top] -= stacked_sizes[top + 1]
                    top += 1
                    continue
                if inside:
                    if count == capacity:
                        return cell, pieces[:count_before], sizes, owners, overlaps[:found_before]
                    if known[key] < found_before:
                        known[key], overlaps[found, dim] = found, cell
                        for axis in range(dim):
                            overlaps[found, axis] = origin[axis] + source[axis]
                        found += 1
                    for vertex in range(dim + 1):
                        for axis in range(dim):
                            pieces[count, vertex, axis] = stack[top, vertex, axis] - source[axis]
                            pieces[count, vertex, dim + axis] = stack[top, vertex, dim + axis]
                    sizes[count], owners[count] = stacked_sizes[top], known[key]
                    count += 1
                top -= 1
    return len(corners), pieces[:count], sizes, owners, overlaps[:found]


@compiled_with(fastmath={"contract"})
def integrate(
    shape: tuple[int, ...],
    pieces: Array,
    sizes: Array,
    owners: Integers,
    barycentric: Array,
    weights: Array,
    blocks: Array,
) -> None:
    """Add each piece's integrals of new hat × old hat to its overlap's block."""
    dim = len(shape)
    corners = 1 << dim
    # Pieces run along the last axis, so that the inner loops become vector instructions.
    vertices, x = np.empty((dim + 1, 2 * dim, _LANES)), np.empty(_LANES)
    hats, sums = np.empty((2, corners, _LANES)), np.empty((corners, corners, _LANES))
    for start in range(0, len(pieces), _LANES):
        count = min(_LANES, len(pieces) - start)
        for p in range(count):
            for vertex in range(dim + 1):
                for k in range(2 * dim):
                    vertices[vertex, k, p] = pieces[start + p, vertex, k]
        sums.fill(0.0)
        for q in range(len(weights)):
            for side in range(2):
                for p in range(count):
                    hats[side, 0, p] = weights[q] if side else 1.0
                for axis in range(dim):
                    for p in range(count):
                        total = 0.0
                        for vertex in range(dim + 1):
                            total += barycentric[q, vertex] * vertices[vertex, side * dim + axis, p]
                        x[p] = total
                    for k in range(1 << axis):
                        for p in range(count):
                            upper = hats[side, k, p] * x[p]
                            hats[side, k + (1 << axis), p] = upper
                            hats[side, k, p] -= upper
            for new in range(corners):
                for old in range(corners):
                    for p in range(count):
                        sums[new, old, p] += hats[1, new, p] * hats[0, old, p]
        for p in range(count):
            owner, size = owners[start + p], sizes[start + p]
            for new in range(corners):
                for old in range(corners):
                    blocks[owner, new, old] += size * sums[new, old, p]


@compiled_with()
def add_to_rows(
    shape: tuple[int, ...],
    cells: Integers,
    sources: Integers,
    blocks: Array,
    starts: Integers,
    first: Integers,
    extent: Integers,
    values: Array,
    columns: NDArray[np.int32],
) -> None:
    """Add the blocks to sparse rows, each dense on a box of `extent` nodes from `first`."""
    dim = len(shape)
    for overlap in range(len(blocks)):
        for new in range(1 << dim):
            row = cells[overlap, new]
            for old in range(1 << dim):
                place, column, inside = 0, 0, True
                for axis in range(dim):
                    k = sources[overlap, axis] + (old >> axis & 1)
                    inside &= 0 <= k - first[row, axis] < extent[row, axis]
                    place = place * extent[row, axis] + k - first[row, axis]
                    column = column * shape[axis] + k
                if inside:  # Only a sliver within rounding of a plane is not.
                    values[starts[row] + place] += blocks[overlap, new, old]
                    columns[starts[row] + place] = column
