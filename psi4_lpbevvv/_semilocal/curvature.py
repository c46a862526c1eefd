"""The second derivatives of a semilocal energy, as the nuclei and the density matrices move along straight lines.

The points move with their atoms, and the axes of the grid are held. With the weights w, the energy per volume e, its
first and second derivatives v and f, and ρ for all fields of all spins,

    ∂ˣ∂ʸ Σ w e = Σ [wˣʸ e + wˣ v·ρʸ + wʸ v·ρˣ + w ρˣ·f·ρʸ + w v·ρˣʸ]

The same pass gives the first derivatives of the Fock matrix, with B as in _grid/moving_orbitals.py:

    Fˣ_μν = Σ [(wˣ v + w f·ρˣ)·B(φ_μ, φ_ν) + w v·B(φˣ_μ, φ_ν) + w v·B(φ_μ, φˣ_ν)]
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._gaussians.shells import Basis
from .._grid.atomic import has_separate_cores, small_sphere, thinned
from .._grid.blocks import BLOCK, BLOCKS_PER_TASK, Grid, task_count
from .._grid.density import FIELDS, RHO
from .._grid.molecular import Layout
from .._grid.moving_orbitals import TILE, Coefficients, Sums, add_applied, add_changes, singles
from .._grid.neighbours import BasisOnGrid, basis_on_grid
from .._grid.partition import Atoms, OwnedPoints
from .._grid.partition_curvature import weight_derivatives
from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .functional import Evaluator, SemilocalFunctional, fill_potential, fill_variables
from .kernel import Limits, fill_orbital_density
from .second_derivatives import kernel_of

LIMITS = Limits(function_value=1e-7, rho=1e-10, memory=0.0)
# Lebedev rules, each up to a radius in bohr. With those of the nonlocal term, a meta-GGA would be off by 6e-4 Eh/bohr².
_CORE_ZONES = ((0.05, 26), (0.15, 50), (0.3, 86), (0.45, 146))
_POINTS_PER_TASK = BLOCK * BLOCKS_PER_TASK


def bytes_needed(directions: int, occupied: Floats, threads: int) -> int:
    """Beside the grid."""
    spins, size, _ = occupied.shape
    of_task = directions * (_POINTS_PER_TASK * (3 * FIELDS * spins + 4) + 4 * TILE * BLOCK)
    of_task += size * (24 * BLOCK + 3 * size)
    return 8 * (3 * directions * occupied.size + threads * (of_task + 4 * directions * occupied.size))


def layout_for_hessians(layout: Layout) -> Layout:
    """The same integral, to the accuracy of the grid, with fewer points in the cores."""
    if not has_separate_cores(layout.frame.centres):
        return layout
    elements = dict(zip(layout.atoms, layout.frame.charges.astype(int).tolist(), strict=True))
    thin = {grid: thinned(grid, number, small_sphere, _CORE_ZONES) for grid, number in elements.items()}
    return replace(layout, atoms=[thin[grid] for grid in layout.atoms])


def derivatives(
    functional: SemilocalFunctional,
    basis: Basis,
    layout: Layout,
    occupied: Floats,
    changes: Floats,
    pool: ThreadPool,
    advance: Callable[[float], object],
    vectors: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Fˣ times the occupied orbitals, and the energy's second derivatives, (direction of an atom, direction).

    The first has the shape of the orbitals' `changes`: (direction, spin, function, orbital). The partition is Becke's
    own. `advance` is told each share of the work that has been done. Fˣ times any further `vectors`,
    (spin, function, vector), follows the orbitals.
    """
    grids = replace(layout, reach=math.inf).assembled(pool).of_each_atom()
    on_grids = [basis_on_grid(basis, LIMITS.function_value, grid, pool) for grid in grids]
    atoms = Atoms(basis.centres, np.array([atom.size for atom in layout.atoms], dtype=float), math.inf, 1e-14)
    tasks = [(owner, task) for owner, grid in enumerate(grids) for task in range(task_count(grid.boxes))]
    coefficients = [Coefficients.of(own, changes[:, spin]) for spin, own in enumerate(occupied)]
    onto = occupied if vectors is None else np.concatenate([occupied, vectors], axis=2)

    def work(thread: int) -> tuple[Floats, Floats]:
        total = _Total(functional, atoms, basis, occupied, coefficients, onto, len(changes))
        for owner, task in tasks[thread :: pool.size]:
            total.add(owner, grids[owner], on_grids[owner], task)
            advance(1.0 / len(tasks))
        return total.result(changes)

    slopes, curvature = (sum(parts) for parts in zip(*pool.map(work, range(pool.size)), strict=True))
    return slopes, curvature  # type: ignore[return-value]


class _Total:
    """One thread's sums. `_whole` is symmetric in the atoms' directions, and `_half` still lacks its transpose."""

    def __init__(
        self,
        functional: SemilocalFunctional,
        atoms: Atoms,
        basis: Basis,
        occupied: Floats,
        coefficients: list[Coefficients],
        onto: Floats,
        directions: int,
    ) -> None:
        self._functional, self._atoms, self._coefficients = functional, atoms, coefficients
        self._evaluate: Evaluator = functional.evaluator(_POINTS_PER_TASK)
        self._occupied, self._occupation = np.ascontiguousarray(occupied.swapaxes(0, 1)), 2.0 / len(occupied)
        self._whole, self._half = np.zeros((2, atoms.centres.size, directions))
        self._function_atoms, self._onto, self._single_onto = basis.function_atoms, onto, singles(onto)
        self._of_potentials = np.zeros((*onto.shape[:2], directions, onto.shape[2]))
        # w v·B(∂φ_μ, φ_ν) C_νi on each atom's points, and w v·B(φ_μ, φˣ_ν) C_νi.
        self._of_slopes, self._of_partners = np.zeros((2, len(atoms.centres), 3, *onto.shape))

    def add(self, owner: int, grid: Grid, basis: BasisOnGrid, task: int) -> None:
        weights, first = grid.weights[task * _POINTS_PER_TASK :][:_POINTS_PER_TASK], task * BLOCKS_PER_TASK
        (moving, directions), spins, twice = self._whole.shape, self._functional.spins, 2.0 * self._occupation
        energies, potential, kernel = self._local_values(basis, first, weights)
        size = len(self._occupied)
        products, of_atoms = np.zeros((moving, directions)), np.zeros((moving // 3, 3, 3))
        of_spins = np.empty((spins, directions, FIELDS, len(weights)))
        for spin in range(spins):
            sums = Sums(products, of_atoms, np.zeros((3, size, size)))
            add_changes(basis, first, owner, self._coefficients[spin], potential[spin], sums, of_spins[spin])
            self._add_moving_functions(owner, spin, sums.of_functions)
        changes = of_spins.swapaxes(0, 1).reshape(directions, spins * FIELDS, -1)  # ρˣ, but for a factor.

        owned = OwnedPoints(grid.points, grid.boxes, np.full(grid.size, owner))
        of_weights, with_points_held = weight_derivatives(owned, first, self._atoms, energies)
        with_points_held += twice * np.einsum("AB,Aab->AaBb", np.eye(moving // 3), of_atoms).reshape(moving, moving)
        relative = _relative_to(owner, moving // 3)
        self._whole[:, :moving] += relative @ with_points_held @ relative.T
        of_energies = np.einsum("xfp,fp->xp", changes, potential.reshape(changes.shape[1:]))
        of_weights = relative @ of_weights
        self._half += twice * (products + of_weights @ of_energies.T)
        responses = np.einsum("xfp,fgp->xgp", changes, kernel.reshape(spins * FIELDS, spins * FIELDS, -1))
        self._whole += twice**2 * (changes[:moving].reshape(moving, -1) @ responses.reshape(directions, -1).T)

        potentials = twice * responses.reshape(directions, spins, FIELDS, -1).swapaxes(0, 1)  # w f·ρˣ + wˣ v
        for spin, own in enumerate(map(np.ascontiguousarray, potentials)):
            own[:moving] += of_weights[:, None] * potential[spin]
            add_applied(basis, first, self._single_onto[spin], own, self._of_potentials[spin])

    def result(self, changes: Floats) -> tuple[Floats, Floats]:
        # ∂ˣc is minus the slopes of the moving atom's functions, and plus those of all functions on its own points.
        on_atoms = np.eye(len(self._of_slopes))[:, None, None, self._function_atoms, None]
        slopes = self._of_slopes - on_atoms * self._of_slopes.sum(axis=0)
        of_orbitals = slopes[..., : changes.shape[3]].reshape(len(self._half), -1)
        half = self._half + 2.0 * self._occupation * of_orbitals @ changes.reshape(len(changes), -1).T
        out = self._whole + half
        out[:, : len(out)] += half[:, : len(out)].T
        fock = self._of_potentials.transpose(2, 0, 1, 3).copy()
        fock[: len(out)] += (slopes + self._of_partners).reshape(len(out), *self._onto.shape)
        return fock, out

    def _add_moving_functions(self, owner: int, spin: int, of_functions: Floats) -> None:
        """From w v·B(∂φ_ν, φ_μ), (axis, ν, μ). To move the owner is to move all other atoms the other way."""
        self._of_slopes[owner, :, spin] += of_functions @ self._onto[spin]
        for atom in range(len(self._of_partners)):
            if atom != owner:
                own = self._function_atoms == atom
                moved = of_functions[:, own].swapaxes(1, 2) @ self._onto[spin, own]
                self._of_partners[atom, :, spin] -= moved
                self._of_partners[owner, :, spin] += moved

    def _local_values(self, basis: BasisOnGrid, first: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """w e, w v and w f."""
        functional = self._functional
        density, variables = (
            np.zeros((functional.spins, FIELDS, len(weights))),
            np.empty((functional.variables, len(weights))),
        )
        fill_orbital_density(basis, first, self._occupied, density)
        density *= self._occupation
        derivatives, potential = np.zeros((1 + functional.variables, len(weights))), np.empty(density.shape)
        fill_variables(density, variables)
        self._evaluate(variables, derivatives)
        fill_potential(density, derivatives, weights, potential)
        kernel = kernel_of(functional, self._evaluate, density)
        kernel *= np.where(density[:, RHO].sum(axis=0) > LIMITS.rho, weights, 0.0)
        return weights * derivatives[0], potential, kernel  # type: ignore[return-value]


def _relative_to(owner: int, atoms: int) -> Floats:
    """From derivatives with the points held still to those with the points on their owner, (direction, direction)."""
    out = np.eye(atoms)
    out[owner] -= 1.0
    return np.kron(out, np.eye(3))  # type: ignore[return-value]
