"""Gaussian functions and their derivatives on one block of points, for only those shells that reach it.

Values are recomputed at each use. That is about as fast as reading them back from memory, and needs none.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._gaussians.harmonics import angular_parts, differentiated, lowered, monomials
from .._gaussians.shells import Basis, offsets
from .._support.arrays import Floats, Ints, scratch
from .._support.exponential import exp_minus
from .._support.jit import compiled, inlined
from .blocks import BLOCK, smallest

_DERIVATIVES = ((), (0,), (1,), (2,), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
COMPONENTS = (1, 4, 10)
"""For derivatives up to each order: the value; x, y, z; xx, xy, xz, yy, yz, zz."""


class PackedBasis(NamedTuple):
    """A basis, laid out for compiled code."""

    centres: Floats
    first_shell: Ints
    squared_atom_reach: Floats
    l: Ints
    first_function: Ints
    first_primitive: Ints
    squared_shell_reach: Floats  # Beyond its reach, a function counts as zero.
    exponents: Floats
    coefficients: Floats
    squared_primitive_reach: Floats
    first_angular: Ints  # Of each l.
    monomial_steps: Ints  # Each monomial is an earlier one times a coordinate.
    first_term: Ints  # Of angular part a and derivative d, at 10a + d.
    term_monomials: Ints
    term_factors: Floats


class Workspace(NamedTuple):
    """One thread's results, values[component, row, point] of function functions[row], and its scratch."""

    values: Floats
    functions: Ints
    strong: Ints  # For each shell, 1 if its functions are to come first.
    offsets: Floats  # x, y, z and r² from one atom, (4, point).
    radial: Floats  # (derivative in r², point)
    monomials: Floats  # (monomial, point)
    angular: Floats  # (component, angular part, point)


def packed_basis(basis: Basis, tolerance: float) -> PackedBasis:
    """Prepare a basis, whose functions count as zero where they are below the tolerance."""
    lengths = [len(shell.exponents) for shell in basis.shells]
    l = np.array([shell.l for shell in basis.shells], dtype=np.int64)
    exponents = np.array([a for shell in basis.shells for a in shell.exponents])
    coefficients = np.array([c for shell in basis.shells for c in shell.coefficients])
    height = np.log(np.maximum(np.abs(coefficients) / tolerance, 1.0))
    reach = height / exponents
    for _ in range(4):  # Solves |c| rˡ exp(−ar²) = tolerance.
        reach = (height + 0.5 * np.repeat(l, lengths) * np.log(np.maximum(reach, 1.0))) / exponents
    squared_shell_reach = np.maximum.reduceat(reach, offsets(lengths)[:-1])
    squared_atom_reach = np.zeros(len(basis.atoms))
    np.maximum.at(squared_atom_reach, basis.shell_atoms, squared_shell_reach)
    return PackedBasis(
        centres=np.ascontiguousarray(basis.centres),
        first_shell=offsets([len(shells) for shells in basis.atoms]),
        squared_atom_reach=squared_atom_reach,
        l=l,
        first_function=basis.first_function,
        first_primitive=offsets(lengths),
        squared_shell_reach=squared_shell_reach,
        exponents=exponents,
        coefficients=coefficients,
        squared_primitive_reach=reach,
        **_angular_tables(basis.highest_l, basis.pure),
    )


@compiled
def workspace(basis: PackedBasis, rows: int, order: int) -> Workspace:
    """Arrays for `rows` functions and their derivatives up to an order. The values are (component, row, BLOCK)."""
    components, parts = COMPONENTS[order], basis.first_angular[-1]
    return Workspace(
        scratch(components * rows * BLOCK).reshape(components, rows, BLOCK),
        np.empty(rows, dtype=np.int64),
        np.zeros(len(basis.l), dtype=np.int64),
        scratch(4 * BLOCK).reshape(4, BLOCK),
        scratch(3 * BLOCK).reshape(3, BLOCK),
        scratch(len(basis.monomial_steps) * BLOCK).reshape(-1, BLOCK),
        scratch(components * parts * BLOCK).reshape(components, parts, BLOCK),
    )


@cache
def _angular_tables(highest_l: int, pure: bool) -> dict[str, Any]:
    """The last five fields of PackedBasis: each angular part and its derivatives, as sums of monomials."""
    index = {powers: i for i, powers in enumerate(p for l in range(highest_l + 1) for p in monomials(l))}
    steps = [(0, 0)]
    for powers in list(index)[1:]:
        axis = int(np.argmax(powers))
        steps.append((index[lowered(powers, axis)], axis))
    parts = [angular_parts(l, pure) for l in range(highest_l + 1)]
    rows = []
    for polynomial in (polynomial for shell in parts for polynomial in shell):
        for axes in _DERIVATIVES:
            row = polynomial
            for axis in axes:
                row = differentiated(row, axis)
            rows.append(row or {(0, 0, 0): 0.0})
    return {
        "first_angular": offsets([len(shell) for shell in parts]),
        "monomial_steps": np.array(steps, dtype=np.int64),
        "first_term": offsets([len(row) for row in rows]),
        "term_monomials": np.array([index[powers] for row in rows for powers in row], dtype=np.int64),
        "term_factors": np.array([factor for row in rows for factor in row.values()]),
    }


@compiled
def collocate(basis: PackedBasis, points: Floats, block: int, atoms: Ints, work: Workspace) -> int:
    """Fill the workspace with those functions of some atoms that reach a block, and return their number.

    The shells that the workspace marks as `strong` come first, whether they reach it or not.

    A function is φ = A(x, y, z) R(r²), with a polynomial A and R = Σ c exp(−ar²). `points` is (3, point), and `atoms`
    holds the numbers of the atoms. The values go to `work.values`, (component, row, BLOCK).
    """
    x, y, z = points[0, block * BLOCK :], points[1, block * BLOCK :], points[2, block * BLOCK :]
    next_strong = rows = 0
    for atom in atoms:  # The other functions start after the strong ones.
        for shell in range(basis.first_shell[atom], basis.first_shell[atom + 1]):
            rows += work.strong[shell] * (basis.first_function[shell + 1] - basis.first_function[shell])
    for atom in atoms:
        cx, cy, cz = basis.centres[atom, 0], basis.centres[atom, 1], basis.centres[atom, 2]
        for p in range(BLOCK):
            dx, dy, dz = x[p] - cx, y[p] - cy, z[p] - cz
            work.offsets[0, p], work.offsets[1, p], work.offsets[2, p] = dx, dy, dz
            work.offsets[3, p] = dx * dx + dy * dy + dz * dz
        nearest = smallest(work.offsets, 3)
        ready = -1
        for shell in range(basis.first_shell[atom], basis.first_shell[atom + 1]):
            if work.strong[shell] or nearest < basis.squared_shell_reach[shell]:
                while ready < basis.l[shell]:
                    ready += 1
                    _angular(basis, ready, work.offsets, work.monomials, work.angular)
                _radial(basis, shell, nearest, len(work.values), work.offsets, work.radial)
                width = basis.first_function[shell + 1] - basis.first_function[shell]
                if work.strong[shell]:
                    row, next_strong = next_strong, next_strong + width
                else:
                    row, rows = rows, rows + width
                for f in range(width):
                    part = basis.first_angular[basis.l[shell]] + f
                    _product(part, work.angular, work.radial, work.offsets, row + f, work.values)
                    work.functions[row + f] = basis.first_function[shell] + f
    return rows


@inlined
def _angular(basis: PackedBasis, l: int, offset: Floats, monomial: Floats, out: Floats) -> None:
    """The angular parts of degree l and their derivatives. The monomials of all lower degrees must be there.

    `offset` is (4, point), `monomial` is (monomial, point), and `out` is (component, angular part, point).
    """
    if l == 0:
        for p in range(BLOCK):
            monomial[0, p] = 1.0
    for power in range(max(1, l * (l + 1) * (l + 2) // 6), (l + 1) * (l + 2) * (l + 3) // 6):
        parent, axis = basis.monomial_steps[power, 0], basis.monomial_steps[power, 1]
        below, above = monomial[parent], monomial[power]
        for p in range(BLOCK):
            above[p] = below[p] * offset[axis, p]
    for part in range(basis.first_angular[l], basis.first_angular[l + 1]):
        for component in range(len(out)):
            first = basis.first_term[10 * part + component]
            power, factor = basis.term_monomials[first], basis.term_factors[first]
            for p in range(BLOCK):
                out[component, part, p] = factor * monomial[power, p]
            for term in range(first + 1, basis.first_term[10 * part + component + 1]):
                power, factor = basis.term_monomials[term], basis.term_factors[term]
                for p in range(BLOCK):
                    out[component, part, p] += factor * monomial[power, p]


@inlined
def _radial(basis: PackedBasis, shell: int, nearest: float, components: int, offset: Floats, out: Floats) -> None:
    """R and, where derivatives are wanted, (2 d/dr²)R and (2 d/dr²)²R.

    R = Σ c exp(−ar²). `offset` holds x, y, z and r², (4, point), and `out` is (3, point).
    """
    for row in range(1 if components == 1 else 3):
        for p in range(BLOCK):
            out[row, p] = 0.0
    for primitive in range(basis.first_primitive[shell], basis.first_primitive[shell + 1]):
        if nearest >= basis.squared_primitive_reach[primitive]:
            continue
        exponent, coefficient = basis.exponents[primitive], basis.coefficients[primitive]
        if components == 1:
            for p in range(BLOCK):
                out[0, p] += coefficient * exp_minus(exponent * offset[3, p])
        else:
            for p in range(BLOCK):
                value = coefficient * exp_minus(exponent * offset[3, p])
                out[0, p] += value
                out[1, p] -= 2.0 * exponent * value
                out[2, p] += 4.0 * exponent * exponent * value


@inlined
def _product(part: int, angular: Floats, radial: Floats, offset: Floats, row: int, out: Floats) -> None:
    """One function and its derivatives, from its angular and radial parts by the product rule.

    The shapes are those of a Workspace, and the result goes to a row of `out`, (component, row, point).
    """
    for p in range(BLOCK):
        out[0, row, p] = radial[0, p] * angular[0, part, p]
    for i in range(3 if len(out) > 1 else 0):
        for p in range(BLOCK):
            out[1 + i, row, p] = (
                radial[0, p] * angular[1 + i, part, p] + radial[1, p] * offset[i, p] * angular[0, part, p]
            )
    component = 4
    for i in range(3 if len(out) > 4 else 0):
        for j in range(i, 3):
            same = 1.0 if i == j else 0.0
            for p in range(BLOCK):
                mixed = offset[i, p] * angular[1 + j, part, p] + offset[j, p] * angular[1 + i, part, p]
                out[component, row, p] = (
                    radial[0, p] * angular[component, part, p]
                    + radial[1, p] * (mixed + same * angular[0, part, p])
                    + radial[2, p] * offset[i, p] * offset[j, p] * angular[0, part, p]
                )
            component += 1
