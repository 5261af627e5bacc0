"""Noticing a coefficient with a feature so narrow that a quadrature rule misjudges it."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx.coefficients.fields import MappedField, Piece
from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.coefficients.subdivision import can_integrate, integrate
from fracdolfinx.core.arrays import Array, Mask
from fracdolfinx.core.parallel import together
from fracdolfinx.fem.roughness.search import glance
from fracdolfinx.fem.space import Space

# Shares of ∫ |f| that may be misjudged. A source's is the mass, so its rule is improved sooner.
TOLERATED_IN_A_SOURCE, _TOLERATED = 0.003, 0.05
# The share of it that may rest on a sample of a feature's parts.
_MOST_SAMPLED = 0.2
# Data may jump in every cell, so their integral is a sample's, which errs by up to this share.
_SAMPLING_ERROR = 0.15


class Misjudgement(NamedTuple):
    """The integral over the rough cells at some time, in truth and as the samples have it.

    It is `estimated` if a line or a sheet is too thin to follow everywhere, even by subdivision.
    """

    t: float
    truth: float
    seen: float
    estimated: bool


def misjudgement(
    space: Space,
    samples_at: Callable[[float], Samples],
    rough: Mask,
    times: Sequence[float],
    tolerated: float,
    whole: Callable[[float], float] | None = None,
) -> Misjudgement | None:
    """Compare the samples' integral over the rough cells with an adaptive one. Collective.

    Over very many cells the errors of a rule average out, and nothing is compared.

    Args:
        space: The space.
        samples_at: The samples that a step at some time takes, at quadrature points.
        rough: The cells to look into.
        times: When to look.
        tolerated: The share of ∫ |f| over those cells by which they may differ.
        whole: If it is a share of more than that, gives that size at some time.
    """
    if not (count := space.comm.allreduce(np.count_nonzero(rough))):
        return None
    field = samples_at(times[0]).quantity.field
    pieces = [piece for piece in field.pieces() if can_integrate(piece, space.dim, count)]
    inputs = [data for p in pieces if p.expression for data in p.expression.inputs().values()]
    of_data = any(data.narrow and "t" not in data.variables for data in inputs)
    for t in (times[:1] if field.steady else times) if pieces else ():
        samples, sums = samples_at(t), np.zeros(5)
        with together(space.comm):
            sums = _integrals(space, samples, pieces, rough, t)
        size, seen, truth, doubt, sampled = space.comm.allreduce(sums)
        size = max(size, abs(truth), whole(t) if whole else 0.0)
        estimated = bool(sampled > _MOST_SAMPLED * size) and not of_data
        allowed = tolerated * size + min(doubt, tolerated * size)
        if estimated or abs(seen - truth) > allowed + of_data * _SAMPLING_ERROR * sampled:
            return Misjudgement(t, truth, seen, estimated)
    return None


def warn_if_misjudged(
    space: Space, samples_at: Callable[[float], Samples], rough: Mask, times: Sequence[float]
) -> None:
    """Warn of a `misjudgement` that matters beside the integral over the domain."""

    def whole(t: float) -> float:
        evaluate = samples_at(t).quantity.field.bind(space.nodes)
        with together(space.comm):
            values = np.nan_to_num(np.broadcast_to(evaluate(t), space.size), posinf=0, neginf=0)
        return abs(space.integral(np.abs(values)))

    if found := misjudgement(space, samples_at, rough, times, _TOLERATED, whole):
        quantity = samples_at(found.t).quantity
        when = "" if quantity.field.steady else f" at t = {found.t:g}"
        seen = f"and the run sees {found.seen:.3g}"
        if found.estimated:
            seen = f"as far as a sample of its parts tells, {seen}"
        warnings.warn(
            f"{quantity.name} changes within a cell more sharply than the mesh can follow: its "
            f"integral over such cells is {found.truth:.3g}{when}, {seen}. Refine the mesh there, "
            "or let the cells follow the feature",
            stacklevel=2,
        )


def _integrals(space: Space, samples: Samples, pieces: list[Piece], rough: Mask, t: float) -> Array:
    """In rough cells: ∫ |f| and ∫ f by the samples; ∫ f in truth, ± what, and the part sampled."""
    cells, sums = samples.points.cells, np.zeros(5)
    if not len(cells):
        return sums
    values = samples.evaluate(t) if samples.quantity.field.nonlinear else samples.at(t)
    # Means on the reference cell, as the adaptive ones are.
    shares = space.rule[1] / space.rule[1].sum()
    means = np.broadcast_to(values, len(samples.points)).reshape(len(cells), -1) @ shares
    volumes = space.volumes(samples.points, space.rule[1]).reshape(len(cells), -1).sum(axis=1)
    sums[0] = np.abs(means) @ (volumes * rough[cells])
    for piece in pieces:
        mine = rough[cells] if piece.cells is None else rough[cells] & piece.cells[cells]
        truth = integrate(piece, space.mesh, cells[mine], t)
        sums[1:] += (
            np.array([means[mine], truth.means, truth.errors, truth.sampled]) @ volumes[mine]
        )
    return sums


def warn_of_thin_layers(space: Space, quantity: Quantity, times: Sequence[float]) -> None:
    """The check for a coefficient that always takes the plain rule. Collective."""
    if quantity.field.shape or not (quantity.field.pieces() and quantity.field.may_be_narrow()):
        return
    rough = glance(space, quantity.field, times)
    if quantity.name == "diffusivity":
        # A barrier shows in the resistance.
        quantity = Quantity("1/diffusivity", MappedField("truediv", 1.0, quantity.field))
    samples = Samples(quantity, space.points(space.rule[0]))
    warn_if_misjudged(space, lambda t: samples, rough, times)
