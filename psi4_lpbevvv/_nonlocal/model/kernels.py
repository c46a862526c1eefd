"""The five kernels: the integrand of E6 for two points at squared distance s.

    vv10        −¾ η₁η₂ (ω₁ω₂)^(1/2) / ((s + μ₁)(s + μ₂)(ω₁(s + μ₁) + ω₂(s + μ₂)))
    rvv10       the same with 1/μ in the place of ω, which is Sabatini's κ₁ = κ₂
    equal_omega the same with 1 in the place of ω, which is Laikov's ω₁ = ω₂
    separable   Σ_n u_n(s) q₁ᵀ M_n q₂, with u_n = βⁿ / (s + β)^(3+n) and M = COUPLINGS

The three values of n are the parts of E6 that fall off as r⁻⁶, r⁻⁸ and r⁻¹⁰.
"""

import math

import numpy as np

from ..._support.arrays import Floats
from ..._support.jit import compiled

PAIR_PREFACTOR = -0.75


def _couplings() -> Floats:
    m = np.zeros((3, 4, 4))
    m[0, 0, 0] = 1.0
    m[1, 0, 0], m[1, 0, 1] = 3.0, -3.0
    m[2, 3, 3], m[2, 2, 2], m[2, 0, 1], m[2, 0, 0] = 16 / 5, 14 / 5, 2.0, -8.0
    return -3 / 8 * (m + m.transpose(0, 2, 1)) / 2


COUPLINGS = _couplings()
"""M, (n, i, j): symmetric in i and j."""


def c6_coefficient(eta_integral: float) -> float:
    """C6 between two copies of the system, ¾(∫η)². The paper prints ⅜, which counts each pair once."""
    return -PAIR_PREFACTOR * eta_integral**2


@compiled
def pair_kernel(s: float, mu1: Floats, omega1: Floats, mu2: Floats, omega2: Floats) -> Floats:
    """The vv10 kernel without its factor η₁η₂: −¾ (ω₁ω₂)^(1/2) / (x₁ x₂ (ω₁x₁ + ω₂x₂)), with x = s + μ.

    μ and ω are (point,) for each of two sets of points, and the result is (first point, second point).
    """
    out, roots = np.empty((len(mu1), len(mu2))), np.sqrt(omega2)
    for i in range(len(mu1)):
        x1, factor = s + mu1[i], PAIR_PREFACTOR * math.sqrt(omega1[i])
        for j in range(len(mu2)):
            x2 = s + mu2[j]
            out[i, j] = factor * roots[j] / (x1 * x2 * (omega1[i] * x1 + omega2[j] * x2))
    return out


@compiled
def laplace_transform(a: float, mu1: Floats, omega1: Floats, mu2: Floats, omega2: Floats) -> Floats:
    """L, (first point, second point), such that the vv10 kernel is η₁η₂ ∫ L exp(−as) d ln a.

    The kernel has poles at −s = μ₁, μ₂ and their ω-weighted mean, so L holds the divided difference of exp(−aμ)
    over those three. With z = a(μ₂ − μ₁) ≥ 0 and the mean a fraction u of the way, that is a² exp(−aμ₁) `shape`.

    μ and ω are (point,) for each of the two sets of points.
    """
    out = np.empty((len(mu1), len(mu2)))
    for i in range(len(mu1)):
        for j in range(len(mu2)):
            total = omega1[i] + omega2[j]
            z, u = a * abs(mu2[j] - mu1[i]), (omega2[j] if mu2[j] > mu1[i] else omega1[i]) / total
            if z < 1e-3:
                shape = 0.5 - z * (1.0 + u) / 6.0 + z * z * (1.0 + u + u * u) / 24.0
            else:
                near, far = u * z, (1.0 - u) * z
                drop = math.expm1(-near)
                shape = ((1.0 + drop) * math.expm1(-far) / far - drop / near) / z
            strength = PAIR_PREFACTOR * math.sqrt(omega1[i] * omega2[j]) / total
            out[i, j] = strength * a**3 * math.exp(-min(a * min(mu1[i], mu2[j]), 200.0)) * shape
    return out
