"""How orbitals change on the points of one atom, as the other atoms and the orbitals' coefficients move.

Only motion relative to the points' own atom matters, so no function is differentiated on the grid of its own core.
Single precision then does. A *direction* is 3 · atom + axis, and those beyond the atoms' move no nucleus.

In direction x, an orbital ψ changes by sˣ through its functions, and by cˣ through its coefficients χˣ. With the
*fields* B(f, g) = (fg, ∇(fg), ½∇f·∇g), the density changes in first and in second order by twice the sums over the
orbitals of

    B(ψ, sˣ + cˣ)        B(sˣ, sʸ) + B(sˣ, cʸ) + B(sʸ, cˣ) + B(ψ, ∂ˣcʸ + ∂ʸcˣ) + B(ψ, ∂ˣsʸ)

A function on a block is a row of 4 · BLOCK numbers: its values, and the three components of its gradient.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats, Ints, scratch
from .._support.jit import compiled, inlined
from .._support.products import multiply, multiply_rows
from .blocks import BLOCK
from .collocation import Workspace, collocate, workspace
from .neighbours import BasisOnGrid, nearby

Singles = NDArray[np.float32]
TILE = 4
"""So many orbitals are taken at once, for all directions, and stay in the cache."""
_ROW, _ROWS_AT_ONCE = 4 * BLOCK, 256
_SLOPES = ((1, 4, 5, 6), (2, 5, 7, 8), (3, 6, 8, 9))  # The components that make a function's derivative on each axis.
_SHIFT = 1e-7  # In bohr. The third derivatives of the functions are differences of the second.
_NEGLIGIBLE, _NEGLIGIBLE_POTENTIAL = 1e-10, 1e-20  # Less would give denormal products, which are slow.


def singles(coefficients: Floats) -> Singles:
    return np.ascontiguousarray(np.where(np.abs(coefficients) > _NEGLIGIBLE, coefficients, 0.0), dtype=np.float32)


class Coefficients(NamedTuple):
    """Of one spin's orbitals, (function, orbital), and of their changes, (tile, function, direction × orbital)."""

    orbitals: Singles
    changes: Singles

    @classmethod
    def of(cls, orbitals: Floats, changes: Floats) -> "Coefficients":
        """From (function, orbital) and (direction, function, orbital). Zeros fill up the last tile."""
        both = np.pad(np.concatenate([orbitals[None], changes]), ((0, 0), (0, 0), (0, -orbitals.shape[1] % TILE)))
        both = singles(both)
        tiles = both[1:].reshape(*changes.shape[:2], -1, TILE).transpose(2, 1, 0, 3)
        return cls(both[0], np.ascontiguousarray(tiles).reshape(*tiles.shape[:2], -1))


class Sums(NamedTuple):
    """Sums over the points and the orbitals of a potential v times the fields B."""

    products: Floats  # v·B(sˣ, ½sʸ + cʸ), (direction of an atom, direction)
    of_curvatures: Floats  # v·B(∂∂φ, ψ) times the coefficients, (atom, axis, axis)
    of_functions: Floats  # v·B(∂φ, φ), (axis, function, function)


@compiled
def add_changes(
    basis: BasisOnGrid, first: int, owner: int, given: Coefficients, potential: Floats, sums: Sums, out: Floats
) -> None:
    """Add to the sums, and fill `out`, (direction, field, point), with Σ B(ψ, sˣ + cˣ), on the blocks from `first` on.

    The potential is (field, point), with the weights.
    """
    (size, orbitals), directions, moving = given.orbitals.shape, len(out), len(sums.products)
    most = int(basis.counts[first : first + out.shape[2] // BLOCK].max())
    work, rows = workspace(basis.functions, size, 2), _empty_rows(4 * most).reshape(4, most, _ROW)
    psi, weighted, fields = (
        _empty_rows(orbitals),
        _empty_rows(orbitals),
        _empty_rows(2 * directions).reshape(directions, -1),
    )
    s, c = _empty_rows(moving * TILE), _empty_rows(directions * TILE)
    local, potentials = np.empty((most, directions * TILE), np.float32), _empty_rows(2).reshape(-1)
    weighted_functions, partners = _empty_rows(most), _empty_rows(most)
    for start in range(0, out.shape[2], BLOCK):
        block, fields[:] = first + start // BLOCK, 0.0
        count = collocate(basis.functions, basis.points, block, nearby(basis, block), work)
        functions = work.functions[:count].copy()
        atoms, coefficients = basis.function_atoms[functions], given.orbitals[functions]
        _fill_potential(potential, start, potentials)
        if count:
            _fill_rows(work.values, count, rows)
            multiply(coefficients.T, rows[0, :count], psi)
        for tile in range(orbitals // TILE if count else 0):
            for f in range(count):
                source, target = given.changes[tile, functions[f]], local[f]
                for column in range(len(source)):
                    target[column] = source[column]
            multiply(local[:count].T, rows[0, :count], c)
            _through_functions(rows, atoms, owner, coefficients, tile * TILE, s)
            _add_fields(psi[tile * TILE : (tile + 1) * TILE], s, c, fields)
            _weigh(potentials, s, s)
            sums.products[:] += _dot_products(s.reshape(moving, -1), c.reshape(directions, -1))
        for direction, field in np.ndindex(directions, 5):
            target_row, source_row = out[direction, field, start:], fields[direction, field * BLOCK :]
            for p in range(BLOCK):
                target_row[p] = source_row[p]
        if count:
            _weigh(potentials, psi, weighted)
            _weigh(potentials, rows[0, :count], weighted_functions)
            for axis in range(3):
                products = _dot_products(rows[1 + axis, :count], weighted_functions[:count])
                for f, g in np.ndindex(count, count):
                    sums.of_functions[axis, functions[f], functions[g]] += products[f, g]
            multiply(coefficients, weighted, partners[:count])
            _add_curvatures(basis, block, owner, functions, partners, work, sums.of_curvatures)


@compiled
def add_applied(basis: BasisOnGrid, first: int, orbitals: Singles, potentials: Floats, out: Floats) -> None:
    """Add vˣ·B(φ, ψ) to `out`, (function, direction, orbital), for some potentials vˣ, (direction, field, point)."""
    most = int(basis.counts[first : first + potentials.shape[2] // BLOCK].max())
    (size, width), directions = orbitals.shape, len(potentials)
    group = max(1, _ROWS_AT_ONCE // width)  # Of directions.
    work, rows, potential = (
        workspace(basis.functions, most, 1),
        _empty_rows(most).reshape(1, most, _ROW),
        _empty_rows(2),
    )
    psi, weighted, flat = _empty_rows(width), _empty_rows(group * width), out.reshape(size, -1)
    for start in range(0, potentials.shape[2], BLOCK):
        block = first + start // BLOCK
        count = collocate(basis.functions, basis.points, block, nearby(basis, block), work)
        if count == 0:
            continue
        _fill_rows(work.values, count, rows)
        multiply(orbitals[work.functions[:count]].T, rows[0, :count], psi)
        for top in range(0, directions, group):
            members = min(group, directions - top)
            for member in range(members):
                _fill_potential(potentials[top + member], start, potential.reshape(-1))
                _weigh(potential.reshape(-1), psi, weighted[member * width :])
            products = _dot_products(rows[0, :count], weighted[: members * width])
            for f in range(count):
                target, source = flat[work.functions[f], top * width :], products[f]
                for column in range(len(source)):
                    target[column] += source[column]


@compiled
def _dot_products(left: Singles, right: Singles) -> Singles:
    """left · rightᵀ, for rows of one length."""
    out = np.empty((len(left), len(right)), np.float32)
    multiply_rows(left, right, out)
    return out


@compiled
def _fill_potential(potential: Floats, start: int, out: Singles) -> None:
    """One block of a potential, (field, point), as (field × point)."""
    for field in range(5):
        source, target = potential[field, start:], out[field * BLOCK :]
        for p in range(BLOCK):
            target[p] = source[p] if abs(source[p]) > _NEGLIGIBLE_POTENTIAL else 0.0


@compiled
def _empty_rows(rows: int) -> Singles:
    """An empty array of so many rows, which starts on a cache line."""
    return scratch(rows * _ROW // 2).view(np.float32).reshape(rows, _ROW)


@compiled
def _fill_rows(values: Floats, count: int, out: Singles) -> None:
    """From collocate()'s values to the functions, (1, function, row), or those and their three derivatives."""
    for kind, f, part in np.ndindex(len(out), count, 4):
        source, target = values[_SLOPES[kind - 1][part] if kind else part, f], out[kind, f, part * BLOCK :]
        for p in range(BLOCK):
            target[p] = source[p] if abs(source[p]) > _NEGLIGIBLE else 0.0


@compiled
def _through_functions(rows: Singles, atoms: Ints, owner: int, coefficients: Singles, first: int, out: Singles) -> None:
    """sˣ for a tile of orbitals, (direction × orbital, row). To move the owner is to move all others the other way."""
    flat = out.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0.0
    for axis in range(3):
        for f in range(len(atoms)):
            if atoms[f] != owner:
                slope = rows[1 + axis, f]
                for i in range(TILE):
                    target, factor = out[(3 * atoms[f] + axis) * TILE + i], coefficients[f, first + i]
                    for p in range(_ROW):
                        target[p] -= factor * slope[p]
        for atom, i in np.ndindex(len(out) // (3 * TILE), TILE):
            if atom != owner:
                target, source = out[(3 * owner + axis) * TILE + i], out[(3 * atom + axis) * TILE + i]
                for p in range(_ROW):
                    target[p] -= source[p]


@compiled
def _add_fields(psi: Singles, s: Singles, c: Singles, out: Singles) -> None:
    """Add B(ψ, sˣ + cˣ) of a tile to `out`, (direction, field × point), and replace cˣ by ½sˣ + cˣ."""
    whole, half = np.empty(_ROW, np.float32), np.float32(0.5)
    for row in range(len(c)):
        own, fields, orbital = c[row], out[row // TILE], psi[row % TILE]
        for p in range(_ROW):
            whole[p] = own[p]
        if row < len(s):
            explicit = s[row]
            for p in range(_ROW):
                whole[p] += explicit[p]
                own[p] += half * explicit[p]
        for p in range(BLOCK):
            f, fx, fy, fz = _four(orbital, p)
            g, gx, gy, gz = _four(whole, p)
            fields[p] += f * g
            fields[BLOCK + p] += fx * g + f * gx
            fields[2 * BLOCK + p] += fy * g + f * gy
            fields[3 * BLOCK + p] += fz * g + f * gz
            fields[4 * BLOCK + p] += half * (fx * gx + fy * gy + fz * gz)


@inlined
def _four(row: Singles, p: int) -> tuple[float, float, float, float]:
    """The value and the gradient at one point."""
    return row[p], row[BLOCK + p], row[2 * BLOCK + p], row[3 * BLOCK + p]


@compiled
def _weigh(v: Singles, rows: Singles, out: Singles) -> None:
    """For each function g, the row whose product with that of any f is v·B(f, g). `out` may be `rows`."""
    half, g = np.float32(0.5), np.empty(_ROW, np.float32)
    for row in range(len(rows)):
        source, target = rows[row], out[row]
        for p in range(_ROW):
            g[p] = source[p]
        for p in range(BLOCK):
            vx, vy, vz, t = v[BLOCK + p], v[2 * BLOCK + p], v[3 * BLOCK + p], half * v[4 * BLOCK + p]
            target[p] = v[p] * g[p] + vx * g[BLOCK + p] + vy * g[2 * BLOCK + p] + vz * g[3 * BLOCK + p]
            target[BLOCK + p] = vx * g[p] + t * g[BLOCK + p]
            target[2 * BLOCK + p] = vy * g[p] + t * g[2 * BLOCK + p]
            target[3 * BLOCK + p] = vz * g[p] + t * g[3 * BLOCK + p]


@compiled
def _add_curvatures(
    basis: BasisOnGrid, block: int, owner: int, functions: Ints, partners: Singles, work: Workspace, out: Floats
) -> None:
    """Add Σ_f ∂_a∂_b φ_f · partners_f to out[atom of f, a, b]. `work` comes with the `functions` on the block."""
    places, atoms = np.full(len(basis.function_atoms), -1), nearby(basis, block)
    places[functions] = np.arange(len(functions))
    unshifted = _slopes_times(work, len(functions), places, partners)
    for b in range(3):
        points = basis.points[:, block * BLOCK : (block + 1) * BLOCK].copy()
        points[b] += _SHIFT
        count = collocate(basis.functions, points, 0, atoms[atoms != owner], work)
        shifted = _slopes_times(work, count, places, partners)
        for f in work.functions[:count]:
            for a in range(3):
                out[basis.function_atoms[f], a, b] += (shifted[f, a] - unshifted[f, a]) / _SHIFT


@compiled
def _slopes_times(work: Workspace, count: int, places: Ints, partners: Singles) -> Floats:
    """∂_a φ_f · partners[places[f]], (function, axis), for the functions of a workspace that have a place."""
    out = np.zeros((len(places), 3))
    for row, axis, part in np.ndindex(count, 3, 4):
        f, total = work.functions[row], 0.0
        if places[f] >= 0:
            slope, partner = work.values[_SLOPES[axis][part], row], partners[places[f], part * BLOCK :]
            for p in range(BLOCK):
                total += slope[p] * partner[p]
        out[f, axis] += total
    return out
