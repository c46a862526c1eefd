"""The double sum over a cell and all its images, by Fourier transforms.

In go the fields, on a uniform mesh or on other points. Out come their potentials and the derivative of E6 in a
strain of the cell. With the Fourier coefficients f(G) of a few charges, and the kernel's transform C(G) between them,

    E6 = V Σ_G f(G)† C(G) f(G)

The charges of a separable kernel are its four fields. The others are tabulated, as for the multilevel sum.
"""

from typing import Protocol

from ...._support.arrays import Floats
from ...._support.threads import ThreadPool
from ...model.parameters import Parameters
from ..interface import Potentials
from .closed_form import ClosedFormSum
from .lattice import Lattice
from .spreading import Spreading
from .tabulated import TabulatedSum


class PeriodicSum(Potentials, Protocol):
    kernel_strain: Floats
    """The derivative of the last E6 in a strain, (3, 3), through the lengths of the wave vectors alone."""
    bytes_needed: int


def periodic_sum(
    parameters: Parameters, lattice: Lattice, tolerance: float, pool: ThreadPool, points: Floats | None = None
) -> PeriodicSum:
    """For sources on the nodes of the lattice's mesh, or else on some `points`, (3, point)."""
    spreading = None if points is None else Spreading(lattice, points, pool)
    if parameters.separable:
        return ClosedFormSum(parameters.beta, lattice, pool, spreading)
    return TabulatedSum(parameters, lattice, tolerance, pool, spreading)
