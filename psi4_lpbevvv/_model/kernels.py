"""The four kernels: the integrand of E6 for two points at squared distance s.

    vv10      −¾ η₁η₂ (ω₁ω₂)^(1/2) / ((s + μ₁)(s + μ₂)(ω₁(s + μ₁) + ω₂(s + μ₂)))
    rvv10     the same with ω₁ = ω₂
    separable Σ_n u_n(s) q₁ᵀ M_n q₂, with u_n = βⁿ / (s + β)^(3+n) and M = COUPLINGS

The three values of n are the parts of E6 that fall off as r⁻⁶, r⁻⁸ and r⁻¹⁰.
"""

import numpy as np

from .._support.arrays import Floats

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
