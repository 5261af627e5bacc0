"""An XDMF mesh of which no rank holds more than its share. Everything here is collective.

It has the cells, the groups and the doubts that the reader of whole files would find. Elements
that may be equal are compared on the rank that their lowest vertex picks.
"""

from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.hashes import scattered
from fracdolfinx.core.parallel import any_rank, on_root, together
from fracdolfinx.core.routing import Route, share, sorted_places
from fracdolfinx.io.meshes import checks, tag_sets
from fracdolfinx.io.meshes.cells import Cells, flattened
from fracdolfinx.io.meshes.contents import (
    Block,
    Contents,
    Integers,
    label_rows,
    rows_by_value,
)
from fracdolfinx.io.meshes.formats.xdmf_parts import GridPart, NeedsWhole, Part, outline, read_part
from fracdolfinx.io.meshes.node_orders import node_count

# By (dimension, number): a group's size, and its rows (local cell, part) on one rank.
Shares = dict[tuple[int, int], tuple[int, np.ndarray]]


def read_parts(path: Path, comm: MPI.Comm) -> Part:
    """Each rank's part of the file; or on all of them, `NeedsWhole`."""
    try:
        grids = on_root(comm, lambda: outline(path))
        with together(comm):
            part = read_part(path, grids, comm.rank, comm.size)
    except (InputError, OSError):
        raise NeedsWhole from None
    return part


class Spread:
    """Checks the parts, and numbers the cells, the points and the groups. It uses `part` up.

    Attributes:
        cells: This rank's run of the cells, and its run of the points, which they number globally.
        doubts: What to warn of.
    """

    def __init__(self, comm: MPI.Comm, part: Part) -> None:
        self._comm = comm
        dim = max((grid.block.dim for grid in part.grids), default=0)
        grids = [grid for grid in part.grids if grid.block.dim == dim]
        kinds = {(g.block.shape, g.block.degree, g.block.nodes.shape[1]) for g in grids}
        if not dim or len(kinds) > 1:
            raise NeedsWhole
        ((shape, degree, width),) = kinds
        if shape in ("prism", "pyramid") or width < node_count(shape, degree):
            raise NeedsWhole
        contents = self._grouped(part)
        block, tagged = self._distinct_cells(grids)
        facets = [grid.block for grid in part.grids if grid.block.dim == dim - 1]
        part.grids.clear()
        del grids
        if degree > 1:
            self._require_shared_nodes(block)
        points, numbers, doubts = self._used_points(part, block)
        tagged = np.vstack([tagged, self._tagged_facets(block, facets)])
        self._tagged = self._at_their_cells(tagged)
        self.cells = Cells(points, Block(shape, numbers, degree=degree), [], contents.names)
        self.doubts = contents.doubts + doubts

    def _require(self, holds: bool | np.bool_) -> None:
        if any_rank(self._comm, not holds):
            raise NeedsWhole

    def _meeting(self, keys: Integers) -> Route:
        """To the rank that each key picks."""
        return Route(self._comm, (scattered(keys) * self._comm.size).astype(np.int32))

    def _grouped(self, part: Part) -> Contents:
        """Give the blocks their groups, and list those of the cells and the facets."""
        comm, sets = self._comm, defaultdict(list)
        for grid in part.grids:
            for name, values in grid.data:
                if not any_rank(comm, values is None) and values is not None:
                    sets[grid.block.dim].append((name, [(grid.block, values)]))

        def distinct(values: Integers) -> tuple[int, Integers]:
            own = np.unique(values)
            count = sorted_places(comm, own)[1]
            few = count <= tag_sets.MAX_GROUPS_PER_SET
            return count, np.unique(np.concatenate(comm.allgather(own))) if few else own

        contents = Contents(part.points, [], {})
        tag_sets.add_groups(contents, sets, distinct)
        blocks = [grid.block for grid in part.grids]
        dim = max(block.dim for block in blocks)
        own = {(b.dim, number) for b in blocks if b.dim >= dim - 1 for number in b.groups}
        self._keys = sorted(set().union(*comm.allgather(own)), key=lambda key: (-key[0], key[1]))
        self._require(all(abs(number) < 2**31 for _, number in self._keys))
        return contents

    def _members(self, blocks: list[Block]) -> tuple[Integers, Integers]:
        """Rows of the joined blocks, each with the index of a group that holds it."""
        index, start = {key: i for i, key in enumerate(self._keys)}, 0
        rows, groups = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for block in blocks:
            for number, own in block.groups.items():
                rows.append(start + own)
                groups.append(np.full(len(own), index[block.dim, number]))
            start += len(block.nodes)
        return np.concatenate(rows), np.concatenate(groups)

    def _distinct_cells(self, grids: list[GridPart]) -> tuple[Block, Integers]:
        """This rank's run of cells, each where it is first listed; and rows (cell, 0, group)."""
        comm, kind = self._comm, grids[0].block
        starts = np.cumsum([0, *(grid.count for grid in grids)])
        listed = [
            start + grid.first + np.arange(len(grid.block.nodes))
            for start, grid in zip(starts, grids, strict=False)
        ]
        route = self._meeting(np.concatenate([g.block.vertices.min(axis=1) for g in grids]))
        nodes = route.send(np.concatenate([grid.block.nodes for grid in grids]))
        places = route.send(np.concatenate(listed))
        labels, order = label_rows(nodes[:, : kind.vertices.shape[1]]), np.argsort(places)
        first = order[np.unique(labels[order], return_index=True)[1]]
        numbers, count = sorted_places(comm, places[first])
        rows, groups = self._members([grid.block for grid in grids])
        tagged = np.column_stack([route.reply(numbers[labels])[rows], 0 * rows, groups])
        self._run = share(count, comm.size)
        home = Route(comm, numbers // self._run)
        nodes = home.send(nodes[first])[np.argsort(home.send(numbers))]
        return Block(kind.shape, nodes, degree=kind.degree), tagged

    def _require_shared_nodes(self, block: Block) -> None:
        """Second-order cells must have one node for each edge, face or inside, and no other."""
        cell, places = getattr(basix.CellType, block.shape), 0
        element = basix.create_element(basix.ElementFamily.P, cell, 2)
        for corners, columns in zip(basix.topology(cell), element.entity_dofs, strict=True):
            if columns[0]:
                vertices = block.nodes[:, corners].reshape(-1, len(corners[0]))
                route = self._meeting(vertices.min(axis=1))
                labels = label_rows(route.send(vertices))
                nodes = route.send(block.nodes[:, np.ravel(columns)].ravel())
                one = nodes[np.unique(labels, return_index=True)[1]]
                self._require(np.array_equal(one[labels], nodes))
                places += self._comm.allreduce(len(one))
        self._require(places == sorted_places(self._comm, block.nodes)[1])

    def _used_points(self, part: Part, block: Block) -> tuple[np.ndarray, Integers, list[str]]:
        """This rank's points that cells use, the cells' nodes among all those, and any doubts."""
        comm, run = self._comm, share(part.point_count, self._comm.size)
        wanted, local = np.unique(block.nodes, return_inverse=True)
        block = Block(block.shape, local.reshape(block.nodes.shape), degree=block.degree)
        route = Route(comm, wanted // run)
        asked = route.send(wanted) - comm.rank * run
        used, index = np.unique(asked, return_inverse=True)
        flattened(self._box(part.points[used]), block.dim)
        points = np.ascontiguousarray(part.points[used, : block.dim])
        cells = Cells(route.reply(points[index]), block, [], {})
        with together(comm):
            folded, first = checks.find_folded(cells)
        with together(comm):
            checks.require_distinct_vertices(cells)
        first = next(filter(None, comm.allgather(first)), "")
        is_vertex = np.zeros(len(wanted), dtype=np.int8)
        is_vertex[block.vertices] = 1
        twins = self._coincident(points[np.unique(index[route.send(is_vertex) > 0])])
        numbers = route.reply(index + sum(comm.allgather(len(used))[: comm.rank]))
        return points, numbers[block.nodes], checks.doubts(comm.allreduce(folded), first, *twins)

    def _box(self, points: np.ndarray) -> np.ndarray:
        """The least and the greatest coordinates of all ranks' points."""
        ends = np.array([(-points).max(axis=0, initial=-np.inf), points.max(0, initial=-np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends * [[-1], [1]]

    def _coincident(self, vertices: np.ndarray) -> tuple[int, np.ndarray]:
        """How many vertices lie on others, and the first of them."""
        box = self._box(vertices)
        keys = checks.bins(vertices, box) % 1_000_003 @ [1, 1009, 10_007][: box.shape[1]]
        twins = checks.coincident(self._meeting(keys).send(vertices), box)
        firsts = np.vstack(self._comm.allgather(twins[:1]))
        return self._comm.allreduce(len(twins)), firsts[np.lexsort(checks.bins(firsts, box).T)]

    def _tagged_facets(self, block: Block, facets: list[Block]) -> Integers:
        """Rows (cell, local facet, group), for every cell on either side."""
        corners = np.array(basix.topology(getattr(basix.CellType, block.shape))[block.dim - 1])
        width, facets = corners.shape[1], [facet for facet in facets if facet.groups]
        self._require(all(facet.vertices.shape[1] == width for facet in facets))
        rows, groups = self._members(facets)
        given = np.vstack([np.empty((0, width), np.int64), *(f.vertices for f in facets)])[rows]
        route = self._meeting(given.min(axis=1))
        given, groups = route.send(given), route.send(groups)
        nodes = block.nodes[:, corners].reshape(-1, width)
        route = self._meeting(nodes.min(axis=1))
        sides = route.send(self._comm.rank * self._run * len(corners) + np.arange(len(nodes)))
        nodes = np.vstack([route.send(nodes), given])
        del route
        own, wanted = np.split(label_rows(nodes), [len(sides)])
        counts = np.bincount(own, minlength=wanted.max(initial=0) + 1)
        self._require(counts.max() <= 2 and counts[wanted].all())
        side, row = _matches(own, wanted)
        return np.column_stack([*np.divmod(sides[side], len(corners)), groups[row]])

    def _at_their_cells(self, tagged: Integers) -> Integers:
        """The different rows (cell, part, group) of this rank's run of cells."""
        tagged = Route(self._comm, tagged[:, 0] // self._run).send(tagged)
        tagged = tagged[np.lexsort(tagged.T)]
        return tagged[np.diff(tagged, axis=0, prepend=-1).any(axis=1)]

    def shares(self, originals: Integers) -> Shares:
        """The groups on this rank, given the number in the file of each of its cells."""
        comm, tagged = self._comm, self._tagged
        sizes = comm.allreduce(np.bincount(tagged[:, 2], minlength=len(self._keys)))
        local = np.arange(len(originals))
        copies = np.column_stack([originals, np.full_like(local, comm.rank), local])
        copies = Route(comm, originals // self._run).send(copies)
        copy, row = _matches(copies[:, 0], tagged[:, 0])
        rows = Route(comm, copies[copy, 1]).send(
            np.column_stack([copies[copy, 2], tagged[row, 1:]])
        )
        found, none = rows_by_value(rows[:, 2]), np.empty(0, np.int64)
        return {key: (sizes[i], rows[found.get(i, none), :2]) for i, key in enumerate(self._keys)}


def _matches(first: Integers, second: Integers) -> tuple[Integers, Integers]:
    """Every pair of positions at which the two hold the same value."""
    order = np.argsort(first)
    low, high = (np.searchsorted(first[order], second, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(second)), high - low)
    return order[np.arange(len(rows)) + (high - np.cumsum(high - low))[rows]], rows
