"""The double sum over a cell and all its images, by Fourier transforms.

In go the fields on a uniform mesh, and out come their potentials and the derivative of E6 in a strain of the cell.
With the Fourier coefficients f(G) of a few charges, and the transform C(G) of the kernel between them,

    E6 = V Σ_G f(G)† C(G) f(G)

The charges of a separable kernel are its four fields. The others are tabulated, as for the multilevel sum.
"""

from typing import Protocol

from ..._model.parameters import Parameters
from ..._support.arrays import Floats
from ..._support.threads import Team
from ..interface import Potentials
from .lattice import Lattice
from .pairs import PairSum
from .separable import SeparableSum


class PeriodicSum(Potentials, Protocol):
    kernel_strain: Floats
    """The derivative of the last E6 in a strain, (3, 3), through the lengths of the wave vectors alone."""


def periodic_sum(parameters: Parameters, lattice: Lattice, tolerance: float, team: Team) -> PeriodicSum:
    if parameters.separable:
        return SeparableSum(parameters.beta, lattice, team)
    return PairSum(parameters, lattice, tolerance, team)
