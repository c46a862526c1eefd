"""Shells as sums of Hermite Gaussians, the form in which McMurchie–Davidson recursion wants them.

A Hermite Gaussian (t, u, v) is the derivative of an s function in its centre, t times in x and so on. A solid
harmonic of degree l needs only those of degree l, scaled by (2a)^−l. A Cartesian shell also needs those of
degree l − 2k, scaled by (2a)^(k − l). The terms of one degree of one shell are a *Hermite shell*.

An index (t, u, v) is packed into the code t·X + u·Y + v·Z, so that adding codes adds indices.
"""

from collections import defaultdict
from functools import cache
from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.jit import inlined
from .harmonics import Powers, angular_parts, lowered, monomials
from .shells import HIGHEST_L, Basis, offsets

DEGREES = 3 * HIGHEST_L + 2  # Three shells and one derivative.
X, Y, Z = DEGREES * DEGREES, DEGREES, 1


class HermiteShells(NamedTuple):
    """Hermite shell p of a basis has the rows first_row[p] + f, one for each of its width[p] functions."""

    atom: Ints
    degree: Ints
    first_function: Ints
    width: Ints
    first_row: Ints
    first_primitive: Ints
    exponents: Floats
    coefficients: Floats
    smallest_exponent: Floats
    first_term: Ints  # Of each row: the terms are Hermite Gaussians with these codes and factors.
    codes: Ints
    factors: Floats


def hermite_shells(basis: Basis) -> HermiteShells:
    """Expand a basis in Hermite Gaussians."""
    rows: list[dict[int, float]] = []
    first_row: dict[tuple[int, int], int] = {}
    table, exponents, coefficients = [], [], []
    for shell, atom, first in zip(basis.shells, basis.shell_atoms, basis.first_function, strict=False):
        l = shell.l
        for k in range(1 if basis.pure else l // 2 + 1):
            if (l, k) not in first_row:
                first_row[l, k] = len(rows)
                rows += _rows(l, k, basis.pure)
            table.append((atom, l - 2 * k, first, basis.width(l), first_row[l, k], len(shell.exponents)))
            exponents += list(shell.exponents)
            coefficients += [c * (2 * a) ** (k - l) for a, c in zip(shell.exponents, shell.coefficients, strict=True)]
    atoms, degrees, functions, widths, starts, lengths = np.array(table, dtype=np.int64).T.copy()
    return HermiteShells(
        atom=atoms,
        degree=degrees,
        first_function=functions,
        width=widths,
        first_row=starts,
        first_primitive=offsets(lengths),
        exponents=np.array(exponents),
        coefficients=np.array(coefficients),
        smallest_exponent=np.minimum.reduceat(exponents, offsets(lengths)[:-1]),
        first_term=offsets([len(row) for row in rows]),
        codes=np.array([code for row in rows for code in row], dtype=np.int64),
        factors=np.array([factor for row in rows for factor in row.values()]),
    )


@cache
def recursion_steps() -> Ints:
    """For each index by rising degree: its code, an axis, the codes one and two below on it, and t − 1."""
    steps = [(0, 0, 0, 0, 0)]
    for degree in range(1, DEGREES):
        for index in monomials(degree):
            axis = int(np.argmax(index))
            below = lowered(index, axis)
            lowest = lowered(below, axis) if below[axis] else below
            steps.append((_code(index), axis, _code(below), _code(lowest), below[axis]))
    return np.array(steps, dtype=np.int64)


@cache
def ranks() -> Ints:
    """For each code, the place of its index in recursion_steps()."""
    out = np.zeros(DEGREES**3, dtype=np.int64)
    out[recursion_steps()[:, 0]] = np.arange(len(recursion_steps()))
    return out


@inlined
def count_up_to(degree: int) -> int:
    """The number of indices with t + u + v ≤ degree."""
    return (degree + 1) * (degree + 2) * (degree + 3) // 6


def _code(index: Powers) -> int:
    return index[0] * X + index[1] * Y + index[2] * Z


@cache
def _rows(l: int, k: int, pure: bool) -> list[dict[int, float]]:
    rows = []
    for polynomial in angular_parts(l, pure):
        row: defaultdict[int, float] = defaultdict(float)
        for powers, coefficient in polynomial.items():
            for pairs in product(*(range(power // 2 + 1) for power in powers)):
                if sum(pairs) == k:
                    ways = prod(
                        factorial(n) / (factorial(n - 2 * j) * factorial(j) * 2**j)
                        for n, j in zip(powers, pairs, strict=True)
                    )
                    row[_code(powers) - 2 * _code((pairs[0], pairs[1], pairs[2]))] += coefficient * ways
        rows.append(dict(row))
    return rows
