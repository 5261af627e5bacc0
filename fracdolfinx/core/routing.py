"""Moving rows of arrays between ranks, none of which holds them all."""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


class Route:
    """A way for each of this rank's rows to the rank named for it. Everything is collective.

    Rows arrive in the order of their ranks, and those of one rank in its own order.
    """

    def __init__(self, comm: MPI.Comm, ranks: NDArray[np.integer]) -> None:
        self._comm = comm
        self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
        self._is_sorted = comm.size > 1 and bool(np.all(ranks[1:] >= ranks[:-1]))
        self._sent = np.bincount(ranks, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that come to this rank."""
        if self._is_sorted:
            return self._swap(np.ascontiguousarray(rows), self._sent, self._received)
        return self._swap(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given an answer to each row that came, the answers to this rank's own."""
        returned = self._swap(np.ascontiguousarray(answers), self._received, self._sent)
        if self._is_sorted:
            return returned
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered

    def _swap(self, rows: np.ndarray, sent: Integers, received: Integers) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, width * sent], [arrived, width * received])
        return arrived


def share(count: int, parts: int) -> int:
    """The length of each of the parts into which `count` items are cut. The last are shorter."""
    return max(1, -(-count // parts))


def sorted_places(comm: MPI.Comm, keys: Integers) -> tuple[Integers, int]:
    """Each key's place among the different keys of all ranks, and their number. Collective."""
    own, inverse = np.unique(keys, return_inverse=True)
    ends = [end for part in comm.allgather([*own[:1], *own[-1:]]) for end in part] or [0]
    route = Route(comm, (own - min(ends)) // share(max(ends) - min(ends) + 1, comm.size))
    distinct, places = np.unique(route.send(own), return_inverse=True)
    counts = comm.allgather(len(distinct))
    places = route.reply(places + sum(counts[: comm.rank]))
    return places[inverse].reshape(keys.shape), sum(counts)


class Halo:
    """Some entries of a vector of which each rank owns a stretch. Everything is collective.

    Args:
        comm: The ranks, whose stretches follow each other in order.
        wanted: The entries' places in the whole vector. They may repeat.
        owned: The length of this rank's stretch.
    """

    def __init__(self, comm: MPI.Comm, wanted: NDArray[np.integer], owned: int) -> None:
        starts = np.cumsum([0, *comm.allgather(owned)])
        self._owned, self._places = owned, wanted - starts[comm.rank]
        self._route: Route | None = None
        if comm.size > 1:
            owners = np.searchsorted(starts, wanted, side="right") - 1
            remote = np.flatnonzero(owners != comm.rank)
            self._remote = remote[np.argsort(owners[remote], kind="stable")]
            self._route = Route(comm, owners[self._remote])
            self._asked = self._route.send(wanted[self._remote]) - starts[comm.rank]
            # Spare places in turn: adding to a single one would make each sum wait for the last.
            self._places[self._remote] = owned + self._remote % 64

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The wanted entries, given this rank's stretch."""
        if self._route is None:
            return owned.take(self._places)
        values = owned.take(self._places, mode="clip") if owned.size else 0.0 * self._places
        values[self._remote] = self._route.reply(owned.take(self._asked))
        return values

    def add(self, values: np.ndarray) -> np.ndarray:
        """This rank's stretch of the vector that sums all ranks' values for the wanted entries."""
        owned = np.bincount(self._places, values, self._owned)[: self._owned].astype(
            float, copy=False
        )
        if self._route is not None:
            np.add.at(owned, self._asked, self._route.send(values.take(self._remote)))
        return owned
