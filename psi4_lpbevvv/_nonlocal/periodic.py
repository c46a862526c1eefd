"""The nonlocal term of a periodic system, on plain arrays, for any plane-wave program."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._functionals import term_of
from .._support.arrays import Floats
from .._support.threads import serial_blas
from .checks import checked_parameters, checked_pool, real_array
from .evaluation import Dispersion
from .model.fields import LocalFields
from .model.parameters import Parameters
from .summation import DEFAULT_TOLERANCE, require_tolerance
from .summation.periodic import periodic_sum
from .summation.periodic.lattice import Lattice


@dataclass(frozen=True, eq=False)
class PeriodicResult:
    """For one cell. `energy` is `e6` plus the compensation term, and its derivatives are per volume.

    `strain_derivative`, (3, 3), is that of `energy` in a strain of the cell, with ρ and σ fixed at each mesh point.
    """

    energy: float
    e6: float
    v_rho: Floats
    v_sigma: Floats
    strain_derivative: Floats


def periodic_correlation(
    cell: ArrayLike,
    rho: ArrayLike,
    sigma: ArrayLike,
    kernel: str | None = None,
    *,
    method: str | None = None,
    b: float | None = None,
    c: float | None = None,
    beta: float = Parameters.beta,
    alpha: float = Parameters.alpha,
    rho_cutoff: float = Parameters.rho_cutoff,
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int | None = None,
) -> PeriodicResult:
    """The nonlocal correlation energy of one cell with all its images, and its derivatives, in atomic units.

    ============  ===================================================================
    cell          (3, 3): one lattice vector a row, in bohr
    rho, sigma    (n₁, n₂, n₃): the total density and the square of its gradient, on
                  the uniform mesh that starts at the origin
    tolerance     the error in E6 that is aimed at where the kernel is tabulated,
                  which is for "vv10", "rvv10" and "equal_omega"
    the others    method, kernel, b, c, beta, alpha, rho_cutoff and threads are as in
                  nonlocal_correlation()
    ============  ===================================================================

    Bad input raises ValueError. In the uniform gas, the compensation term cancels E6:

    >>> gas = np.full((8, 8, 8), 0.01)
    >>> result = periodic_correlation(4.0 * np.eye(3), gas, 0.0 * gas, kernel="vvv_raw")
    >>> f"{result.e6:.5f}", abs(result.energy) < 1e-10
    ('-0.00318', True)
    """
    kernel, b, c = term_of(method, kernel, b, c)
    parameters = checked_parameters(kernel, b=b, c=c, beta=beta, alpha=alpha, rho_cutoff=rho_cutoff)
    tolerance, pool = require_tolerance("tolerance", tolerance), checked_pool(threads)
    vectors, density, slope = real_array("cell", cell), real_array("rho", rho), real_array("sigma", sigma)
    if vectors.shape != (3, 3):
        raise ValueError(f"cell must have the shape (3, 3), one lattice vector a row, not {vectors.shape}.")
    if density.ndim != 3 or not density.size:
        raise ValueError(f"rho must have the shape (n1, n2, n3) of the mesh, not {density.shape}.")
    if slope.shape != density.shape:
        raise ValueError(f"sigma must have the shape {density.shape} of rho, not {slope.shape}.")
    lattice, density = Lattice(vectors, density.shape), density.ravel()
    weights = np.full(lattice.size, lattice.volume / lattice.size)
    with serial_blas():
        summation = periodic_sum(parameters, lattice, tolerance, pool)
        result = Dispersion(parameters, summation, weights, LocalFields(parameters, density, slope.ravel(), pool), pool)
        energy = result.e6 + parameters.compensation * float(weights @ density)
    result.v_rho += parameters.compensation
    potentials = result.v_rho.reshape(lattice.shape), result.v_sigma.reshape(lattice.shape)
    return PeriodicResult(energy, result.e6, *potentials, energy * np.eye(3) + summation.kernel_strain)
