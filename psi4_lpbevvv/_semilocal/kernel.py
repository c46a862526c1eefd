"""The semilocal exchange-correlation kernel, applied to batches of orbital rotations.

A rotation changes each occupied orbital ψᵢ by some χᵢ. Its transition density is Σᵢ ψᵢχᵢ, so going through the
orbitals costs functions × occupied products for each point, where a density matrix would cost functions². A
*density* here has five components: ρ, ∇ρ and τ. A meta-GGA's kernel is the usual one, without a current density.
"""

from typing import Any, NamedTuple

import numpy as np

from .._gaussians.shells import Basis
from .._grid.blocks import BLOCK, BLOCKS_PER_TASK, Grid, task_count
from .._grid.collocation import collocate, workspace
from .._grid.neighbours import BasisOnGrid, basis_on_grid, nearby
from .._support.arrays import Floats, Ints, scratch
from .._support.jit import compiled
from .._support.products import multiply, multiply_rows
from .._support.threads import ThreadPool
from .functional import Evaluator, SemilocalFunctional
from .second_derivatives import kernel_of

_COLUMNS = 128  # Of one matrix product: enough for BLAS, and few enough for the cache.
_POINTS_PER_TASK = BLOCK * BLOCKS_PER_TASK


class Limits(NamedTuple):
    """Below `function_value` a basis function counts as zero, and below a total density of `rho` the kernel does.

    Second derivatives are kept in up to `memory` bytes. The rest of them are computed again at each use.
    """

    function_value: float
    rho: float
    memory: float
    precision: Any = np.float64  # Of the orbitals on the grid.


class SemilocalKernel:
    """The kernel at the density of some occupied orbitals, (function, spin, orbital), padded with zeros.

    A closed shell has one spin. Its kernel is ½(f_αα + f_αβ) with an unpolarised functional, for singlets, and
    ½(f_αα − f_αβ) with a polarised one, for triplets.
    """

    def __init__(
        self,
        basis: Basis,
        grid: Grid,
        occupied: Floats,
        functional: SemilocalFunctional,
        limits: Limits,
        pool: ThreadPool,
    ) -> None:
        self._basis, self._weights = basis_on_grid(basis, limits.function_value, grid, pool), grid.weights
        self._occupied = np.ascontiguousarray(occupied)
        self._functional, self._limits, self._pool = functional, limits, pool
        self._kept: dict[int, Floats] = {}

    def applied(self, changes: Floats, onto: Floats | None = None) -> Floats:
        """⟨φ|δv|ψ⟩ for each function φ, (function, trial, spin, orbital), for the χ in `changes`, of the same shape.

        The ψ are the occupied orbitals, or else those of `onto`, (function, spin, any number).
        """
        is_occupied, given = onto is None, (self._occupied, changes, self._occupied if onto is None else onto)
        occupied, changes, onto = (np.ascontiguousarray(own, dtype=self._limits.precision) for own in given)
        tasks = list(range(task_count(self._basis.boxes)))

        def work(thread: int) -> Floats:
            out, evaluate = np.zeros((*changes.shape[:3], onto.shape[2])), self._functional.evaluator(_POINTS_PER_TASK)
            for task in tasks[thread :: self._pool.size]:
                second = self._second_derivatives(task, evaluate)
                _apply(self._basis, task * BLOCKS_PER_TASK, second, occupied, changes, onto, is_occupied, out)
            return out

        total, *others = self._pool.map(work, range(self._pool.size))
        for other in others:
            total += other
        return total

    def _second_derivatives(self, task: int, evaluate: Evaluator) -> Floats:
        """On the points of a task, times the weights: (spin, 5, spin, 5, point)."""
        if task in self._kept:
            return self._kept[task]
        weights, spins = self._weights[task * _POINTS_PER_TASK :][:_POINTS_PER_TASK], self._occupied.shape[1]
        density = np.zeros((spins, 5, len(weights)))
        fill_orbital_density(self._basis, task * BLOCKS_PER_TASK, self._occupied, density)
        weights = np.where(2.0 / spins * density[:, 0].sum(axis=0) > self._limits.rho, weights, 0.0)
        if spins == self._functional.spins:
            second = kernel_of(self._functional, evaluate, 2.0 / spins * density)
        else:
            both = kernel_of(self._functional, evaluate, np.concatenate([density, density]))
            second = 0.5 * (both[:1, :, :1] - both[:1, :, 1:])
        second *= weights
        if (task + 1) * (second.nbytes / len(weights)) * _POINTS_PER_TASK <= self._limits.memory:
            self._kept[task] = second
        return second


@compiled
def fill_orbital_density(basis: BasisOnGrid, first: int, occupied: Floats, out: Floats) -> None:
    """ρ = Σ ψ², ∇ρ and τ = ½ Σ |∇ψ|², on the blocks from `first` on.

    `occupied` is (function, spin, orbital) and `out` is (spin, 5, point).
    """
    size, spins, orbitals = occupied.shape
    blocks = out.shape[2] // BLOCK
    most = int(basis.counts[first : first + blocks].max())
    work, values = workspace(basis.functions, most, 1), _orbital_buffer(most, out)
    psi, local = _orbital_buffer(spins * orbitals, out), np.empty((spins, 5, BLOCK))
    for block in range(blocks):
        count = collocate(basis.functions, basis.points, first + block, nearby(basis, first + block), work)
        if count:
            _fill_values(work.values, count, 0.0, values)
            _orbital_values(values, work.functions[:count], occupied.reshape(size, -1), 0, len(psi), psi)
            _transition_density(psi, psi, 0, orbitals, local)
            for spin, component, p in np.ndindex(spins, 5, BLOCK):
                out[spin, component, block * BLOCK + p] = local[spin, component, p]


@compiled
def _apply(
    basis: BasisOnGrid,
    first: int,
    second: Floats,
    occupied: Floats,
    changes: Floats,
    onto: Floats,
    is_occupied: bool,
    out: Floats,
) -> None:
    """Add ⟨φ|δv|ψ⟩ to `out`, where δv = second · δ(ρ, ∇ρ, τ), on the blocks from `first` on.

    `second` is (spin, 5, spin, 5, point), `occupied` and `onto` are (function, spin, orbital), and `changes` and `out`
    are (function, trial, spin, orbital). `is_occupied` says that `onto` is `occupied`, whose values are at hand.
    """
    size, trials, spins, orbitals = changes.shape
    width, width_out, blocks = spins * orbitals, spins * onto.shape[2], second.shape[4] // BLOCK
    group, most = min(trials, max(1, _COLUMNS // width_out)), int(basis.counts[first : first + blocks].max())
    work, product = workspace(basis.functions, most, 1), np.empty(most * group * width_out, changes.dtype)
    values, psi = _orbital_buffer(most, changes), _orbital_buffer(width, changes)
    chi, weighted = _orbital_buffer(group * width, changes), _orbital_buffer(group * width_out, changes)
    targets = psi if is_occupied else _orbital_buffer(width_out, changes)
    change, potential = np.empty((spins, 5, BLOCK), changes.dtype), np.empty((spins, 5, BLOCK))
    rounded, least = np.empty_like(change), np.sqrt(np.finfo(changes.dtype).tiny)
    all_changes, all_out = changes.reshape(size, -1), out.reshape(size, -1)
    for block in range(blocks):
        count = collocate(basis.functions, basis.points, first + block, nearby(basis, first + block), work)
        if count == 0:
            continue
        functions = work.functions[:count]
        _fill_values(work.values, count, np.sqrt(least), values)
        _orbital_values(values, functions, occupied.reshape(size, -1), 0, len(psi), psi)
        if not is_occupied:
            _orbital_values(values, functions, onto.reshape(size, -1), 0, width_out, targets)
        for start in range(0, trials, group):
            stop = min(start + group, trials)
            _orbital_values(values, functions, all_changes, start * width, stop * width, chi)
            for trial in range(stop - start):
                _transition_density(psi, chi, trial * width, orbitals, change)
                _potential_change(second, block * BLOCK, change, potential)
                _round(potential.reshape(-1), least, rounded.reshape(-1))
                _weigh(targets, rounded, trial * width_out, weighted)
            _integrate(values, functions, weighted, start * width_out, stop * width_out, product, all_out)


@compiled
def _orbital_buffer(orbitals: int, like: Floats) -> Floats:
    """Room for the values and gradients of some orbitals on a block, (orbital, 4, point), in an array's precision."""
    return scratch(4 * orbitals * BLOCK * like.itemsize // 8).view(like.dtype).reshape(orbitals, 4, BLOCK)


@compiled
def _fill_values(collocated: Floats, count: int, least: float, out: Floats) -> None:
    """From (4, function, point) to (function, 4, point)."""
    for f in range(count):
        for component in range(4):
            _round(collocated[component, f], least, out[f, component])


@compiled
def _round(values: Floats, least: float, out: Floats) -> None:
    """Copy, with zeros for what is so small that its products would be denormal, and slow."""
    for p in range(len(values)):
        out[p] = values[p] if abs(values[p]) > least else 0.0


@compiled
def _orbital_values(values: Floats, functions: Ints, coefficients: Floats, start: int, stop: int, out: Floats) -> None:
    """out[i] = Σ coefficients[function, start + i] · values[function], up to column `stop`."""
    columns = stop - start
    local = np.empty((len(functions), columns), coefficients.dtype)
    for f in range(len(functions)):
        row = coefficients[functions[f], start:]
        for column in range(columns):
            local[f, column] = row[column]
    multiply(local.T, _rows(values, len(functions)), _rows(out, columns))


@compiled
def _rows(values: Floats, count: int) -> Floats:
    """The first of (function or orbital, 4, point), each as one row."""
    return values[:count].reshape(count, 4 * BLOCK)


@compiled
def _transition_density(psi: Floats, chi: Floats, offset: int, orbitals: int, out: Floats) -> None:
    """Σ ψχ, its gradient and ½ Σ ∇ψ·∇χ, as (spin, 5, point). The χ start at row `offset`."""
    for spin in range(len(out)):
        for component in range(5):
            for p in range(BLOCK):
                out[spin, component, p] = 0.0
        rho, tau = out[spin, 0], out[spin, 4]
        for i in range(spin * orbitals, (spin + 1) * orbitals):
            a, b = psi[i, 0], chi[offset + i, 0]
            for p in range(BLOCK):
                rho[p] += a[p] * b[p]
            for axis in range(1, 4):
                slope, da, db = out[spin, axis], psi[i, axis], chi[offset + i, axis]
                for p in range(BLOCK):
                    slope[p] += da[p] * b[p] + a[p] * db[p]
                    tau[p] += da[p] * db[p]
        tau *= 0.5


@compiled
def _potential_change(second: Floats, start: int, change: Floats, out: Floats) -> None:
    """out[s, a] = Σ second[s, a, t, b] · change[t, b], on the block that begins at point `start` of `second`."""
    for s, a in np.ndindex(len(out), 5):
        total = out[s, a]
        for p in range(BLOCK):
            total[p] = 0.0
        for t, b in np.ndindex(len(out), 5):
            factor, value = second[s, a, t, b, start:], change[t, b]
            for p in range(BLOCK):
                total[p] += factor[p] * value[p]


@compiled
def _weigh(psi: Floats, potential: Floats, offset: int, out: Floats) -> None:
    """What multiplies φ, v_ρ ψ + v_∇ρ·∇ψ, and ∇φ, v_∇ρ ψ + ½ v_τ ∇ψ, into the rows of `out` from `offset` on."""
    orbitals = len(psi) // len(potential)
    for i in range(len(psi)):
        v, value, total = potential[i // orbitals], psi[i, 0], out[offset + i, 0]
        by_rho, by_tau, half = v[0], v[4], np.float32(0.5)
        for p in range(BLOCK):
            total[p] = by_rho[p] * value[p]
        for axis in range(1, 4):
            by_slope, slope, row = v[axis], psi[i, axis], out[offset + i, axis]
            for p in range(BLOCK):
                total[p] += by_slope[p] * slope[p]
                row[p] = by_slope[p] * value[p] + half * by_tau[p] * slope[p]


@compiled
def _integrate(
    values: Floats, functions: Ints, weighted: Floats, start: int, stop: int, buffer: Floats, out: Floats
) -> None:
    """out[function, start + i] += Σ values[function, c, point] · weighted[i, c, point], up to column `stop`."""
    count, columns = len(functions), stop - start
    local = buffer[: count * columns].reshape(count, columns)
    multiply_rows(_rows(values, count), _rows(weighted, columns), local)
    for f in range(count):
        row = out[functions[f], start:]
        for column in range(columns):
            row[column] += local[f, column]
