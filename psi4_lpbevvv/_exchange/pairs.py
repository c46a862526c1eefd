"""The pairs of shells that overlap, and their expansion in Hermite Gaussians, after McMurchie and Davidson.

A *row* is a pair of functions. The rows of a pair of shells stand together, with the second function running fastest.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._gaussians.harmonics import angular_parts, monomials
from .._gaussians.hermite import X, Y, Z, count_up_to
from .._gaussians.shells import Basis, Shell, offsets
from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined

_LARGEST_DECAY = 100.0  # A product with the factor exp(−100) is nothing, whatever the threshold.
# How often each derivative of E is taken in x, y and z.
_ORDERS = np.array([powers for order in range(3) for powers in monomials(order)])


class Shells(NamedTuple):
    """A basis for compiled code. Function f of shell s is the polynomial first_polynomial[s] + f."""

    centres: Floats  # (shell, 3)
    atom: Ints
    l: Ints
    first_function: Ints
    first_primitive: Ints
    exponents: Floats
    coefficients: Floats
    first_polynomial: Ints
    first_term: Ints  # Of each polynomial. A term has three powers and a factor.
    powers: Ints
    factors: Floats


class ShellPairs(NamedTuple):
    """Pairs of shells. Products of primitives that are weaker than `threshold` are left out."""

    shells: Shells
    members: Ints  # (pair, 2)
    first_row: Ints
    threshold: float

    @property
    def rows(self) -> int:
        return int(self.first_row[-1])

    def functions(self) -> tuple[Ints, Ints, Floats]:
        """The two functions of each row, and how many elements of a symmetric matrix it stands for."""
        starts, pair = self.shells.first_function, np.repeat(np.arange(len(self.members)), np.diff(self.first_row))
        first, second = self.members[pair].T
        within_first, within_second = np.divmod(np.arange(self.rows) - self.first_row[pair], np.diff(starts)[second])
        return starts[first] + within_first, starts[second] + within_second, np.where(first == second, 1.0, 2.0)

    def runs(self, rows: int) -> list[tuple[int, int]]:
        """Ranges of pairs with about so many rows each."""
        edges = np.unique(np.searchsorted(self.first_row, [*range(0, self.rows, rows), self.rows])).tolist()
        return list(pairwise(edges))


def overlapping_pairs(basis: Basis, threshold: float) -> ShellPairs:
    """Each pair once, in the order of its first shell, which is the later one."""
    shells = _packed(basis)
    return _pairs(shells, np.argwhere(_overlapping(shells, threshold)), threshold)


def single_shells(basis: Basis) -> ShellPairs:
    """Each shell times the constant 1, so that three-centre integrals become the two-centre ones."""
    one = Shell(0, (0.0,), (1.0,))
    shells = _packed(Basis(basis.centres, [*basis.atoms[:-1], [*basis.atoms[-1], one]], basis.pure))
    count = len(basis.shells)
    return _pairs(shells, np.column_stack([np.arange(count), np.full(count, count)]), 0.0)


def with_members(pairs: ShellPairs, members: Ints) -> ShellPairs:
    """Other pairs of the same shells."""
    return _pairs(pairs.shells, members, pairs.threshold)


def _pairs(shells: Shells, members: Ints, threshold: float) -> ShellPairs:
    sizes = np.diff(shells.first_function)[members].prod(axis=1)
    return ShellPairs(shells, np.ascontiguousarray(members), offsets(sizes.tolist()), float(threshold))


def _packed(basis: Basis) -> Shells:
    degrees = range(basis.highest_l + 1)
    polynomials = [polynomial for l in degrees for polynomial in angular_parts(l, basis.pure)]
    momenta = np.array([shell.l for shell in basis.shells])
    return Shells(
        centres=basis.centres[basis.shell_atoms],
        atom=basis.shell_atoms,
        l=momenta,
        first_function=basis.first_function,
        first_primitive=offsets([len(shell.exponents) for shell in basis.shells]),
        exponents=np.concatenate([shell.exponents for shell in basis.shells], dtype=float),
        coefficients=np.concatenate([shell.coefficients for shell in basis.shells], dtype=float),
        first_polynomial=offsets([basis.width(l) for l in degrees])[momenta],
        first_term=offsets([len(polynomial) for polynomial in polynomials]),
        powers=np.array([powers for polynomial in polynomials for powers in polynomial]),
        factors=np.array([factor for polynomial in polynomials for factor in polynomial.values()]),
    )


@inlined
def _strength(a: float, b: float, coefficient: float, la: int, lb: int, distance: float) -> float:
    """An estimate of the Coulomb norm of a product of two primitives: its charge, over the root of its width."""
    p = a + b
    width = math.sqrt(0.5 * (1 + la + lb) / p)
    charge = abs(coefficient) * math.exp(-a * b / p * distance**2) * (math.pi / p) ** 1.5
    return charge * (b / p * distance + width) ** la * (a / p * distance + width) ** lb * max(1.0, p**0.25)


@compiled
def _overlapping(shells: Shells, threshold: float) -> Ints:
    """Whether any product of primitives reaches the threshold, (shell, shell), in the lower triangle."""
    out = np.zeros((len(shells.l), len(shells.l)), dtype=np.int8)
    for first in range(len(out)):
        for second in range(first + 1):
            out[first, second] = len(primitive_pairs(shells, first, second, threshold)) > 0
    return out  # type: ignore[return-value]


@compiled
def primitive_pairs(shells: Shells, first: int, second: int, threshold: float) -> Floats:
    """The products that matter, (product, 3): the two exponents, and the product of the coefficients."""
    starts, exponents, squared = shells.first_primitive, shells.exponents, 0.0
    for axis in range(3):
        squared += (shells.centres[first, axis] - shells.centres[second, axis]) ** 2
    out, count = np.empty(((starts[first + 1] - starts[first]) * (starts[second + 1] - starts[second]), 3)), 0
    for i in range(starts[first], starts[first + 1]):
        for j in range(starts[second], starts[second + 1]):
            a, b, coefficient = exponents[i], exponents[j], shells.coefficients[i] * shells.coefficients[j]
            if a * b * squared < _LARGEST_DECAY * (a + b) and not (
                _strength(a, b, coefficient, shells.l[first], shells.l[second], math.sqrt(squared)) < threshold
            ):
                out[count, 0], out[count, 1], out[count, 2] = a, b, coefficient
                count += 1
    return out[:count]


@compiled
def expansion(shells: Shells, first: int, second: int, products: Floats, ranks: Ints, derivatives: int) -> Floats:
    """E, (1 + derivative, product, row, Hermite index), with φ_f φ_g = Σ p^(3/2) E Λ_tuv for the total exponent p.

    With 3 `derivatives`, those of E in the three components of A − B follow, and with 9 those in xx, xy, xz, yy, yz and
    zz too. `products` is from primitive_pairs().
    """
    la, lb, starts = shells.l[first], shells.l[second], shells.first_function
    width = starts[second + 1] - starts[second]
    out = np.zeros((1 + derivatives, len(products), (starts[first + 1] - starts[first]) * width, count_up_to(la + lb)))
    table = np.zeros((3 if derivatives > 3 else 2, 3, la + 1, lb + 1, la + lb + 3))
    for product in range(len(products)):
        a, b, coefficient = products[product, 0], products[product, 1], products[product, 2]
        for axis in range(3):
            _along_axis(a, b, shells.centres[first, axis] - shells.centres[second, axis], axis, table)
        coefficient /= (a + b) * math.sqrt(a + b)
        for row in range(out.shape[2]):
            f, g = shells.first_polynomial[first] + row // width, shells.first_polynomial[second] + row % width
            for left in range(shells.first_term[f], shells.first_term[f + 1]):
                ix, iy, iz = shells.powers[left, 0], shells.powers[left, 1], shells.powers[left, 2]
                for right in range(shells.first_term[g], shells.first_term[g + 1]):
                    jx, jy, jz = shells.powers[right, 0], shells.powers[right, 1], shells.powers[right, 2]
                    factor = coefficient * shells.factors[left] * shells.factors[right]
                    for derivative in range(1 + derivatives):
                        dx, dy, dz = _ORDERS[derivative, 0], _ORDERS[derivative, 1], _ORDERS[derivative, 2]
                        for t in range(ix + jx + 1):
                            for u in range(iy + jy + 1):
                                xy = factor * table[dx, 0, ix, jx, t + 1] * table[dy, 1, iy, jy, u + 1]
                                for v in range(iz + jz + 1):
                                    index = ranks[t * X + u * Y + v * Z]
                                    out[derivative, product, row, index] += xy * table[dz, 2, iz, jz, v + 1]
    return out


@compiled
def _along_axis(a: float, b: float, separation: float, axis: int, out: Floats) -> None:
    """E(i + 1, j, t) = E(i, j, t − 1)/2p + (P − A) E(i, j, t) + (t + 1) E(i, j, t + 1), and likewise in j.

    `out` is (order of the derivative in A − B, axis, i, j, 1 + t). Its elements beyond t = i + j must be zero.
    """
    p = a + b
    out[0, axis, 0, 0, 1] = math.exp(-a * b / p * separation**2)
    out[1, axis, 0, 0, 1] = -2.0 * a * b / p * separation * out[0, axis, 0, 0, 1]
    if len(out) > 2:
        out[2, axis, 0, 0, 1] = -2.0 * a * b / p * (out[0, axis, 0, 0, 1] + separation * out[1, axis, 0, 0, 1])
    for i in range(out.shape[2]):
        for j in range(out.shape[3]):
            if j > 0:  # From (i, j − 1), with P − B = (a/p) (A − B).
                k, n, share = i, j - 1, a / p
            elif i > 0:  # From (i − 1, j), with P − A = −(b/p) (A − B).
                k, n, share = i - 1, j, -b / p
            else:
                continue
            for t in range(1, i + j + 2):
                for order in range(len(out)):
                    below, same, above = (
                        out[order, axis, k, n, t - 1],
                        out[order, axis, k, n, t],
                        out[order, axis, k, n, t + 1],
                    )
                    out[order, axis, i, j, t] = 0.5 / p * below + share * separation * same + t * above
                for order in range(1, len(out)):
                    out[order, axis, i, j, t] += order * share * out[order - 1, axis, k, n, t]
