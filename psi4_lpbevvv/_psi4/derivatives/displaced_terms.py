"""The gradient of a solvent or a relativistic Hamiltonian, for which Psi4 has no derivative.

The energy is variational. So that one term is displaced at the converged density, and no further SCF is needed.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver.procrouting import solvent

from ..._support.arrays import Floats
from ..system import continuum, ghosts, output, overrides
from ..system.matrices import density_matrices, energy_weighted_density, over_functions
from ..system.moving import Movable

_STEP = 2e-3  # In bohr.
_STEP_FOR_TESSERAE = 2e-4  # So short that a jump is rare, and stands out from the curvature.
_LARGEST_CURVATURE = 1.0  # Of a solvent's energy, in Eh/bohr².
_LARGEST_NET_FORCE = 5e-5  # In Eh/bohr. A molecule in a continuum feels none.


def gradients(wavefunction: Any) -> dict[str, Callable[[], Floats]]:
    """The gradients that the present options call for, by name."""
    density = core.Matrix.from_array(density_matrices(wavefunction).sum(axis=0))
    found: dict[str, Callable[[], Floats]] = {}
    if core.get_option("SCF", "RELATIVISTIC") != "NO":
        weighted = np.zeros(density.shape)
        if _has_projected_overlap(wavefunction):
            weighted = energy_weighted_density(wavefunction)
        term = partial(_relativistic, np.array(density), weighted)
        found["Relativistic"] = partial(_gradient, wavefunction, term, central_slope)
    if core.get_option("SCF", "PCM"):
        found["PCM"] = partial(_solvent_gradient, wavefunction, partial(_pcm, density), slope_beside_jumps)
    if core.get_option("SCF", "DDX"):
        found["ddX"] = partial(_solvent_gradient, wavefunction, partial(_ddx, density), central_slope)
    return found


def central_slope(energy: Callable[[float], float]) -> float:
    return (energy(_STEP) - energy(-_STEP)) / (2.0 * _STEP)


def slope_beside_jumps(energy: Callable[[float], float]) -> float:
    """PCMSolver's cavity may change its tesserae. Then the slope comes from points on the other side.

    A cavity with slivers makes the energy rough everywhere, and needs the longer step.
    """
    known = cache(energy)

    def second(middle: int, step: float) -> float:
        return known((middle + 1) * step) - 2.0 * known(middle * step) + known((middle - 1) * step)

    for step, side in product((_STEP_FOR_TESSERAE, _STEP), (0, 1, -1)):
        if all(abs(second(middle, step)) < _LARGEST_CURVATURE * step**2 for middle in (side, 2 * side)):
            return (0.5 * (known((side + 1) * step) - known((side - 1) * step)) - side * second(side, step)) / step
    raise continuum.refusal(
        "PCM's cavity changes its tesserae on both sides of this geometry, so the energy has no slope"
    )


def _solvent_gradient(
    wavefunction: Any, term: Callable[[Any, list[Any]], float], slope: Callable[..., float]
) -> Floats:
    found = _gradient(wavefunction, term, slope)
    if (net_force := np.abs(found.sum(axis=0)).max()) > _LARGEST_NET_FORCE:
        raise continuum.refusal(
            f"the solvent pulls on the whole molecule with {net_force:.1e} Eh/bohr, so its slope is wrong"
        )
    return found


def _gradient(wavefunction: Any, term: Callable[[Any, list[Any]], float], slope: Callable[..., float]) -> Floats:
    movable = Movable(wavefunction)
    undisplaced, shape = cache(lambda: term(movable.molecule, movable.bases)), (movable.molecule.natom(), 3)

    def energy(atom: int, axis: int, length: float) -> float:
        if not length:
            return undisplaced()
        with movable.displaced(atom, axis, length):
            return term(movable.molecule, movable.bases)

    with output.silenced(), ghosts.without_ecps(), continuum.mended(for_gradient=True):
        return np.reshape([slope(partial(energy, *place)) for place in np.ndindex(shape)], shape)


def _has_projected_overlap(wavefunction: Any) -> bool:
    """X2C's differs where BASIS_RELATIVISTIC does not span the basis. The SCF of Psi4 1.11 keeps the plain one."""
    plain = np.array(core.MintsHelper(wavefunction.basisset()).ao_overlap())
    return not np.allclose(over_functions(wavefunction, [wavefunction.S()])[0], plain, rtol=0.0, atol=1e-10)


def _relativistic(density: Floats, weighted: Floats, molecule: Any, bases: list[Any]) -> float:
    """tr Dh − tr WS, less its nonrelativistic value."""
    basis, uncontracted = bases

    def lagrangian() -> float:
        integrals = core.MintsHelper(basis)
        integrals.set_basisset("BASIS_RELATIVISTIC", uncontracted)
        hamiltonian = np.array(integrals.so_kinetic()) + np.array(integrals.so_potential())
        return float(np.vdot(density, hamiltonian) - np.vdot(weighted, np.array(integrals.so_overlap())))

    whole = lagrangian()
    with overrides.overridden({"RELATIVISTIC": "NO"}):
        return whole - lagrangian()


def _pcm(density: Any, molecule: Any, bases: list[Any]) -> float:
    is_separate = core.get_option("PCM", "PCM_SCF_TYPE") == "SEPARATE"
    model = core.PCM(core.get_local_option("PCM", "PCMSOLVER_PARSED_FNAME"), 0, bases[0])
    return float(
        model.compute_PCM_terms(density, getattr(core.PCM.CalcType, "NucAndEle" if is_separate else "Total"))[0]
    )


def _ddx(density: Any, molecule: Any, bases: list[Any]) -> float:
    model = solvent.ddx.DdxInterface(molecule, solvent.ddx.get_ddx_options(molecule), bases[0])
    return float(model.get_solvation_contributions(density)[0])
