"""The one door to the package's private parts, for the scripts in this folder. Nothing here is promised to users.

A test holds benchmarks/ and paper/ to it, so that a change inside the package has only this file to mend.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np
import psi4
from _common import THREADS, timed

from psi4_lpbevvv._exchange import direct, fitted, gradient, stored
from psi4_lpbevvv._exchange.pairs import overlapping_pairs
from psi4_lpbevvv._exchange.room import Room
from psi4_lpbevvv._grid import partition
from psi4_lpbevvv._grid.atomic import radial_rule
from psi4_lpbevvv._grid.blocks import BLOCK, bounding_boxes
from psi4_lpbevvv._nonlocal.summation.multilevel import separable_expansion, tabulated_expansion
from psi4_lpbevvv._nonlocal.term import Build, NonlocalTerm
from psi4_lpbevvv._precompile import steps as compile_steps
from psi4_lpbevvv._psi4.scf import hook, trajectory, warm_start
from psi4_lpbevvv._psi4.scf.hook import hook_of
from psi4_lpbevvv._psi4.scf.job import assembled
from psi4_lpbevvv._psi4.settings import methods, refusals
from psi4_lpbevvv._psi4.system import bases
from psi4_lpbevvv._psi4.system.seams import replaced
from psi4_lpbevvv._scf.fitted_source import WEAKEST_PAIR
from psi4_lpbevvv._scf.parts import NonlocalPart
from psi4_lpbevvv._solvent import integrals as surface
from psi4_lpbevvv._solvent.cavity import Cavity
from psi4_lpbevvv._solvent.reaction_field import ReactionField
from psi4_lpbevvv._solvent.solvents import solvent_from
from psi4_lpbevvv._support.stopwatch import Stopwatch
from psi4_lpbevvv._support.threads import ThreadPool

__all__ = [
    "Build",
    "NonlocalPart",
    "NonlocalTerm",
    "Stopwatch",
    "ThreadPool",
    "radial_rule",
    "solvent_alone",
]


EXCHANGE_STEPS = stored.StoredIntegrals.of_orbitals, lambda integrals, own: gradient.gradient(integrals, [own])


def compile_kernels() -> None:
    """Load or compile everything, so that no timing includes it."""
    for step in compile_steps().values():
        step()


def forget_kernels() -> None:
    """Have the next job expand its kernel again, as the first of a process does."""
    tabulated_expansion.expansion.cache_clear()
    separable_expansion.expansion.cache_clear()


def _parts(method: str, basis: Any) -> list[Any]:
    found = methods.METHODS[method]
    return assembled(found, refusals.checked_settings(found), basis).parts


def nonlocal_part(method: str, basis: Any) -> NonlocalPart:
    """Under Psi4's present options."""
    return _parts(method, basis)[-1]


def semilocal_part(method: str, basis: Any) -> tuple[Callable[[np.ndarray], object], ...]:
    """A whole build and a gradient on Psi4's default grid, each as a function of the total density matrix."""
    part = _parts(method, basis)[0]
    part._is_lean = True
    return lambda matrix: part.build(matrix[None]), lambda matrix: part.gradient(matrix[None])


def fitted_integrals(basis: Any, fitting: Any, orbitals: int, pool: ThreadPool) -> fitted.FittedIntegrals:
    """Those of ωB97M-V, in memory."""
    exchange = fitted.Exchange(0.15, 0.85, 0.3)
    layout = fitted.TensorLayout(*map(bases.converted, (basis, fitting)), exchange, WEAKEST_PAIR, orbitals)
    return stored.StoredIntegrals(layout, 1e-10, pool)


def direct_integrals(geometry: str, memory: float, pool: ThreadPool) -> tuple[direct.DirectIntegrals, int]:
    """Those of ωB97M-V in def2-TZVPD within some bytes, and the orbitals that they half-transform at a time."""
    molecule = psi4.geometry(geometry)
    basis = psi4.core.BasisSet.build(molecule, "ORBITAL", "def2-tzvpd", quiet=True)
    fitting = psi4.core.BasisSet.build(molecule, "DF_BASIS_SCF", "def2-universal-jkfit", quiet=True)
    exchange, orbitals = fitted.Exchange(0.15, 0.85, 0.3), round(sum(map(molecule.Z, range(molecule.natom())))) // 2
    layout = fitted.TensorLayout(*map(bases.converted, (basis, fitting)), exchange, WEAKEST_PAIR, orbitals)
    room = Room.within(layout, memory, pool.size)
    return direct.DirectIntegrals(layout, room, 1e-10, pool), room.halves


def exact_steps() -> AbstractContextManager[None]:
    return replaced(hook, "allows_cheap_steps", lambda _threshold: False)


def stopwatch_of(wavefunction: Any) -> Stopwatch:
    return hook_of(wavefunction).job.stopwatch


def integrals_of(wavefunction: Any) -> str:
    """Who built Coulomb and exchange, and in how much memory."""
    return hook_of(wavefunction).switch.source.description


@contextmanager
def counted_iterations() -> Iterator[list[int]]:
    """Those of each SCF of our methods."""
    counts, remember = [], warm_start.remember
    with replaced(warm_start, "remember", lambda state: counts.append(state.iteration_) or remember(state)):
        yield counts


def cold_starts() -> AbstractContextManager[None]:
    return replaced(trajectory, "give_guess", lambda *_: False)


def density_on_grid(term: NonlocalTerm, matrix: np.ndarray) -> np.ndarray:
    return term._orbitals.densities(matrix[None], of_orbitals=True)[0]


def becke_shares(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The share of the first of some atoms of one size, at points given as (3, point)."""
    blocks = np.pad(points, ((0, 0), (0, -points.shape[1] % BLOCK)), mode="edge")
    grid = partition.OwnedPoints(
        blocks, bounding_boxes(blocks, ThreadPool(1)), np.zeros(blocks.shape[1], dtype=np.int64)
    )
    return partition.shares(grid, partition.Atoms(centres, np.ones(len(centres)), np.inf), ThreadPool(1))[
        : points.shape[1]
    ]


def solvent_alone(molecule: Any, kept: float) -> tuple[float, ...]:
    """Water's points, its least bytes and those of all integrals, and the seconds of two steps and of a gradient."""
    pool, basis = ThreadPool(THREADS), bases.converted(psi4.core.BasisSet.build(molecule, quiet=True))
    symbols = [molecule.symbol(atom) for atom in range(molecule.natom())]
    cavity = Cavity(basis.centres, solvent_from("water", "", {}).radii_of(symbols, symbols))
    pairs, matrix = overlapping_pairs(basis, surface.WEAKEST_PAIR), 0.1 * np.eye(basis.size)
    integrals = surface.SurfaceIntegrals(pairs, cavity, kept, pool)
    field = ReactionField(cavity, integrals, np.ones(len(symbols)), 78.0, pool)
    times = [timed(partial(step, matrix))[0] for step in (field.energy_and_fock, field.energy_and_fock, field.gradient)]
    least = 8 * cavity.size**2 + surface.least_bytes(pairs, cavity.size, THREADS)
    return cavity.size, least, 8 * pairs.rows * cavity.size, *times
