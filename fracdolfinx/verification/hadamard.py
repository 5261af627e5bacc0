"""Caputo-Hadamard diffusion (Fractal and Fractional, 2022): the forward problem."""

from collections.abc import Iterator

from mpi4py import MPI

from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.operators.boundaries import Dirichlet
from fracdolfinx.temporal.derivatives import Hadamard
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.convergence import converge
from fracdolfinx.verification.tables import Row, Table, series

_STEPS = (16, 32, 64, 128)
_INDEPENDENT = {
    "printed": {
        0.3: (4.6477e-4, 2.5849e-4, 1.4481e-4, 7.7771e-5),
        0.6: (6.5005e-4, 4.3398e-4, 2.5512e-4, 1.4981e-4),
        0.9: (3.7596e-4, 3.4679e-4, 2.5220e-4, 1.5995e-4),
    },
    "logarithmic": {
        0.3: (4.6856e-4, 2.5917e-4, 1.4512e-4, 7.7861e-5),
        0.6: (6.6939e-4, 4.3897e-4, 2.5629e-4, 1.5037e-4),
        0.9: (4.6237e-4, 3.7774e-4, 2.6213e-4, 1.6519e-4),
    },
}
_NOTES = {
    "printed": "The paper's tables were missing from the copy consulted, so no printed number "
    "is compared. The independent values have no spatial error. The rate climbs slowly to 1.",
    "logarithmic": "The default weights, which the paper does not have.",
}


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Example 2, u = (log t)^{2−α} sin 2πx sin 2πy on [1, 2], with both sets of weights."""
    cells, steps = (32, _STEPS) if full else (20, _STEPS[:2])
    domain = make_mesh("square", cells, cell="tensor", comm=comm)
    for weights, independent in _INDEPENDENT.items():
        rows: list[Row] = []
        for order, values in independent.items():
            model = Diffusion(
                domain,
                memory=Hadamard(order, l1_weights=weights),
                exact=f"log(t)^(2 - {order}) * sin(2*pi*x) * sin(2*pi*y)",
                source="manufactured",
                boundary={"all": Dirichlet(0.0)},
                degree=3,
            )
            study = converge(model, lambda n: TimeGrid.uniform(2.0, n, start=1.0), steps)
            errors = study.error_l2_max.tolist()
            rows += series(f"α = {order}", steps, errors, (), values, "independent", 1e-3)
        title = f"Example 2 with the {weights} weights, Q3, h = 1/{cells}"
        yield Table(title, tuple(rows), _NOTES[weights])
