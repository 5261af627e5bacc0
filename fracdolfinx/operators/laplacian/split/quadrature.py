"""The mean of the near kernel over two facets, to a tolerance. Lengths are in the kernel's widths.

A facet has one to three vertices, and a vertex always three coordinates.
"""

import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.operators.laplacian.split.kernels import look_up, tight

MOST_DEGREE = 14
# Beyond this distance from the real line, the Gaussian grows faster than a rule gains.
SMOOTH = 1.5
# A rule's error is about this share of Cauchy's bound for it.
_SHARPNESS = 0.05
_DEPTH, _MOST_POINTS = 160, 64


class Rules(NamedTuple):
    """Gauss rules on a point, an edge and a triangle.

    Attributes:
        spans: By the number of vertices and the degree, where its points start and end.
        points: Three barycentric coordinates and a weight.
    """

    spans: NDArray[np.int64]
    points: Array


class Workspace(NamedTuple):
    """Pairs of simplices that wait to be integrated, their shares of the whole, and points."""

    pairs: Array
    shares: Array
    points: Array


def workspace() -> Workspace:
    """Room for `pair_mean`."""
    return Workspace(np.zeros((_DEPTH, 2, 3, 3)), np.zeros(_DEPTH), np.zeros((_MOST_POINTS, 4)))


@cache
def gauss_rules() -> Rules:
    """Up to `MOST_DEGREE`."""
    spans, points = np.zeros((4, MOST_DEGREE + 1, 2), np.int64), [[1.0, 0.0, 0.0, 1.0]]
    spans[1, :, 1] = 1
    for count, cell in ((2, basix.CellType.interval), (3, basix.CellType.triangle)):
        for degree in range(MOST_DEGREE + 1):
            # The triangle's rule of degree 3 has as many points as the next.
            x, w = basix.make_quadrature(cell, degree + (count == degree == 3))
            rows = np.column_stack(
                [1 - x.sum(axis=1), x, np.zeros((len(w), 3 - count)), w / w.sum()]
            )
            spans[count, degree] = len(points), len(points) + len(w)
            points += rows.tolist()
    return Rules(spans, np.array(points))


@tight
def degree_for(radius: float, clearance: float, gain: float) -> int:
    """The degree D with ρ^{D+1} ≥ gain, or one more than the most.

    A Gauss rule's error falls like ρ^−D, where ρ belongs to the Bernstein ellipse that keeps
    within the `clearance` of a simplex of this radius.
    """
    if radius == 0:
        return 0
    ratio = clearance / radius
    rho = ratio + math.sqrt(1 + ratio * ratio)
    degree, reached = 1, rho * rho
    while reached < _SHARPNESS * gain and degree <= MOST_DEGREE:
        degree, reached = degree + 1, reached * rho
    return degree


@tight
def pair_mean(
    corners: Array, i: int, j: int, tolerance: float, tables: Array, rules: Rules, work: Workspace
) -> float:
    """The mean of k₀ over facets i and j.

    For simplices of dimensions m and m′ that share the vertex v, scaling about v gives

        mean of k over S × S′ = m (mean of k̃ over S∖v × S′) + m′ (mean of k̃ over S × S′∖v),

    where k̃ is the next table. That is repeated until they are disjoint.
    """
    count = corners.shape[1]
    if count == 1:
        return look_up(tables, 0, (corners[i, 0, 2] - corners[j, 0, 2]) ** 2)
    # For each vertex of i that j has too, two bits for its number in each.
    matches = shared = 0
    for a in range(count):
        for b in range(count):
            if (
                corners[i, a, 2] == corners[j, b, 2]
                and corners[i, a, 1] == corners[j, b, 1]
                and corners[i, a, 0] == corners[j, b, 0]
            ):
                matches, shared = matches << 4 | a << 2 | b, shared + 1
    total = 0.0
    for choice in range(1 << shared):
        weight, first, second, dropped = 1, count, count, 0
        for k in range(shared):
            if choice >> k & 1:
                first, dropped = first - 1, dropped | 1 << (matches >> 4 * k + 2 & 3)
                weight *= first
            else:
                second, dropped = second - 1, dropped | 8 << (matches >> 4 * k & 3)
                weight *= second
        if weight:
            _load(corners, i, dropped, work.pairs, 0)
            _load(corners, j, dropped >> 3, work.pairs, 1)
            total += weight * _disjoint_mean(first, second, shared, tolerance, tables, rules, work)
    return total


@tight
def _load(corners: Array, i: int, dropped: int, pairs: Array, side: int) -> None:
    place = 0
    for vertex in range(corners.shape[1]):
        if not dropped >> vertex & 1:
            for axis in range(3):
                pairs[0, side, place, axis] = corners[i, vertex, axis]
            place += 1


@tight
def _disjoint_mean(
    first: int,
    second: int,
    which: int,
    tolerance: float,
    tables: Array,
    rules: Rules,
    work: Workspace,
) -> float:
    """Over the first pair in `work`, which is halved until Gauss rules serve.

    A part may err by the tolerance over the root of its share. So the halving ends even where
    facets touch without sharing a vertex.
    """
    pairs, shares = work.pairs, work.shares
    total, top, shares[0] = 0.0, 0, 1.0
    while top >= 0:
        radius, edge = _longest_edge(pairs, top, 0, first)
        other_radius, other_edge = _longest_edge(pairs, top, 1, second)
        gap = _gap(pairs, top, first, second)
        clearance, gain = min(gap, SMOOTH), math.sqrt(shares[top]) / tolerance
        if which == 0:
            gain *= look_up(tables, len(tables) - 1, (gap - 0.8 * clearance) ** 2)
        degree = degree_for(radius, clearance, gain)
        other_degree = degree_for(other_radius, clearance, gain)
        if max(degree, other_degree) > MOST_DEGREE:
            if radius >= other_radius:
                _halve(pairs, top, 0, edge)
            else:
                _halve(pairs, top, 1, other_edge)
            shares[top] = shares[top + 1] = shares[top] / 2
            top += 1
        else:
            mean = _gauss(top, first, degree, second, other_degree, which, tables, rules, work)
            total += shares[top] * mean
            top -= 1
    return total


@tight
def _longest_edge(pairs: Array, top: int, side: int, count: int) -> tuple[float, int]:
    """Half its length, and its ends as 3 a + b."""
    longest, edge = 0.0, 0
    for a in range(1, count):
        for b in range(a):
            square = 0.0
            for axis in range(3):
                square += (pairs[top, side, a, axis] - pairs[top, side, b, axis]) ** 2
            if square > longest:
                longest, edge = square, 3 * a + b
    return math.sqrt(longest) / 2, edge


@tight
def _halve(pairs: Array, top: int, side: int, edge: int) -> None:
    for each in range(2):
        for vertex in range(3):
            for axis in range(3):
                pairs[top + 1, each, vertex, axis] = pairs[top, each, vertex, axis]
    a, b = divmod(edge, 3)
    for axis in range(3):
        middle = (pairs[top, side, a, axis] + pairs[top, side, b, axis]) / 2
        pairs[top, side, a, axis] = pairs[top + 1, side, b, axis] = middle


@tight
def _gap(pairs: Array, top: int, first: int, second: int) -> float:
    """A lower bound on the distance, by a few steps of Gilbert's algorithm from the centroids."""
    x = y = z = gap = 0.0
    for side, count, weight in ((0, first, 1 / first), (1, second, -1 / second)):
        for a in range(count):
            x += weight * pairs[top, side, a, 0]
            y += weight * pairs[top, side, a, 1]
            z += weight * pairs[top, side, a, 2]
    for _ in range(5):
        a, b = _lowest(pairs, top, 0, first, x, y, z), _lowest(pairs, top, 1, second, -x, -y, -z)
        dx = x - pairs[top, 0, a, 0] + pairs[top, 1, b, 0]
        dy = y - pairs[top, 0, a, 1] + pairs[top, 1, b, 1]
        dz = z - pairs[top, 0, a, 2] + pairs[top, 1, b, 2]
        square, slack = x * x + y * y + z * z, x * dx + y * dy + z * dz
        if square == 0:
            break
        gap = max(gap, (square - slack) / math.sqrt(square))
        if slack < 0.37 * square:
            break
        step = min(slack / (dx * dx + dy * dy + dz * dz), 1.0)
        x, y, z = x - step * dx, y - step * dy, z - step * dz
    return gap


@tight
def _lowest(pairs: Array, top: int, side: int, count: int, x: float, y: float, z: float) -> int:
    least, lowest = math.inf, 0
    for a in range(count):
        height = (
            x * pairs[top, side, a, 0] + y * pairs[top, side, a, 1] + z * pairs[top, side, a, 2]
        )
        if height < least:
            least, lowest = height, a
    return lowest


@tight
def _gauss(
    top: int,
    first: int,
    degree: int,
    second: int,
    other_degree: int,
    which: int,
    tables: Array,
    rules: Rules,
    work: Workspace,
) -> float:
    points, start = work.points, rules.spans[second, other_degree, 0]
    count = rules.spans[second, other_degree, 1] - start
    for q in range(count):
        points[q, 0], points[q, 1], points[q, 2] = _point(
            work.pairs, top, 1, rules.points, start + q
        )
        points[q, 3] = rules.points[start + q, 3]
    total = 0.0
    for p in range(rules.spans[first, degree, 0], rules.spans[first, degree, 1]):
        (x, y, z), inner = _point(work.pairs, top, 0, rules.points, p), 0.0
        for q in range(count):
            square = (x - points[q, 0]) ** 2 + (y - points[q, 1]) ** 2 + (z - points[q, 2]) ** 2
            inner += points[q, 3] * look_up(tables, which, square)
        total += rules.points[p, 3] * inner
    return total


@tight
def _point(pairs: Array, top: int, side: int, rule: Array, q: int) -> tuple[float, float, float]:
    a, b, c = rule[q, 0], rule[q, 1], rule[q, 2]
    return (
        a * pairs[top, side, 0, 0] + b * pairs[top, side, 1, 0] + c * pairs[top, side, 2, 0],
        a * pairs[top, side, 0, 1] + b * pairs[top, side, 1, 1] + c * pairs[top, side, 2, 1],
        a * pairs[top, side, 0, 2] + b * pairs[top, side, 1, 2] + c * pairs[top, side, 2, 2],
    )
