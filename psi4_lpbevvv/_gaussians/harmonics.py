"""The angular parts of Gaussian shells, as polynomials in x, y and z, in Psi4's order and normalisation."""

from collections import defaultdict
from functools import cache
from math import comb, factorial, sqrt

Powers = tuple[int, int, int]
Polynomial = dict[Powers, float]


def monomials(l: int) -> list[Powers]:
    """The powers of degree l: xx, xy, xz, yy, yz, zz."""
    return [(i, j, l - i - j) for i in range(l, -1, -1) for j in range(l - i, -1, -1)]


@cache
def angular_parts(l: int, pure: bool) -> tuple[Polynomial, ...]:
    """Monomials, or real solid harmonics in the order m = 0, 1, −1, 2, −2, … Each has the norm of zˡ."""
    if not pure:
        return tuple({powers: 1.0} for powers in monomials(l))
    return tuple(_solid_harmonic(l, m) for m in sorted(range(-l, l + 1), key=lambda m: (abs(m), -m)))


def differentiated(polynomial: Polynomial, axis: int) -> Polynomial:
    return {lowered(p, axis): c * p[axis] for p, c in polynomial.items() if p[axis]}


def lowered(powers: Powers, axis: int) -> Powers:
    i, j, k = powers
    return i - (axis == 0), j - (axis == 1), k - (axis == 2)


def _solid_harmonic(l: int, m: int) -> Polynomial:
    """The real or imaginary part of (x + iy)^|m|, times a polynomial in z and x² + y²."""
    order = abs(m)
    norm = sqrt((2 if m else 1) * factorial(l + order) * factorial(l - order)) / (2**order * factorial(l))
    terms: defaultdict[Powers, float] = defaultdict(float)
    for t in range((l - order) // 2 + 1):
        radial = (-0.25) ** t * comb(l, t) * comb(l - t, order + t)
        for u in range(t + 1):
            for k in range(m < 0, order + 1, 2):
                powers = (2 * (t - u) + order - k, 2 * u + k, l - order - 2 * t)
                terms[powers] += (-1) ** (k // 2) * radial * comb(t, u) * comb(order, k)
    return {powers: norm * value for powers, value in terms.items() if value}
