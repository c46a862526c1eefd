"""What a kernel needs to know of the density ρ and of σ = |∇ρ|² at one point.

    ω = (4πρ/3 + C σ²/ρ⁴)^(1/2)     the local excitation energy
    κ = ½ 3^(2/3) π^(5/6) b ρ^(1/6)  the short-range damping
    η = ρ / ω^(3/2)                  the density of C6^(1/2)
    μ = κ / ω                        the squared damping length
    μ̄ = β + αβ tanh((μ − β)/(αβ))    μ, held near β
    q = η (1, m, m^(1/2), m^(−3/4))  with m = μ̄/β for vvv, and μ/β for vvv_raw

The fields of a separable kernel are the four q, and those of vv10 and rvv10 are (η, μ, ω).
"""

import math
from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats
from .._support.jit import compiled, inlined
from .._support.threads import Team
from .parameters import Parameters

_KAPPA_PER_B = 0.5 * 3.0 ** (2.0 / 3.0) * math.pi ** (5.0 / 6.0)
_SMALLEST_DENSITY = 1e-30  # Below it, the derivatives overflow and the point adds nothing.


@dataclass(frozen=True)
class Fields:
    """The fields, (field, point), and their derivatives. All are zero where ρ is below the cut-off."""

    values: Floats
    d_rho: Floats
    d_sigma: Floats


def fields(parameters: Parameters, rho: Floats, sigma: Floats, team: Team) -> Fields:
    """Evaluate the fields of a kernel."""
    p = parameters
    out = np.empty((3, 4 if p.separable else 3, len(rho)))
    cutoff = max(p.rho_cutoff, _SMALLEST_DENSITY)
    spread = p.alpha * p.beta if p.kernel == "vvv" else 0.0
    team.over_ranges(
        lambda start, stop: _fill(start, stop, rho, sigma, p.b, p.c, p.beta, spread, cutoff, out), len(rho), 65536
    )
    return Fields(*out)


def chain_rule(local: Fields, potentials: Floats, team: Team) -> tuple[Floats, Floats]:
    """Turn the derivatives of E6 in the fields into those in ρ and σ."""
    out = np.empty((2, potentials.shape[1]))
    team.over_ranges(
        lambda start, stop: _contract(start, stop, local.d_rho, local.d_sigma, potentials, out), out.shape[1], 65536
    )
    return out[0], out[1]


@inlined
def _omega(rho: float, sigma: float, c: float) -> tuple[float, float, float]:
    """ω, and the derivatives of ln ω in ρ and σ."""
    plasma = 4.0 * math.pi / 3.0 * rho
    steepness = sigma / (rho * rho)
    gap = c * steepness * steepness
    squared = plasma + gap
    return math.sqrt(squared), (0.5 * plasma - 2.0 * gap) / (squared * rho), c * steepness / (squared * rho * rho)


@inlined
def _filtered(mu: float, beta: float, spread: float) -> tuple[float, float]:
    """μ̄, and d ln μ̄ / d ln μ. A spread αβ of zero turns the filter off."""
    if spread == 0.0:
        return mu, 1.0
    t = 1.0 - 2.0 / (math.exp(min(2.0 * (mu - beta) / spread, 100.0)) + 1.0)  # tanh, at a third of its cost
    value = max(beta + spread * t, mu if mu < beta else 0.0)  # Rounding must not take μ̄ below μ, towards zero.
    return value, (1.0 - t * t) * mu / value


@compiled
def _fill(
    start: int, stop: int, rho: Floats, sigma: Floats, b: float, c: float, beta: float, spread: float,
    cutoff: float, out: Floats,
) -> None:  # fmt: skip
    """Each field is a product of powers, so its logarithmic derivatives (r_ in ρ, s_ in σ) add up."""
    for k in range(start, stop):
        if rho[k] < cutoff:
            for i in range(out.shape[1]):
                out[0, i, k] = out[1, i, k] = out[2, i, k] = 0.0
            continue
        omega, r_omega, s_omega = _omega(rho[k], max(sigma[k], 0.0), c)
        eta = rho[k] / (omega * math.sqrt(omega))
        r_eta, s_eta = 1.0 / rho[k] - 1.5 * r_omega, -1.5 * s_omega
        mu = _KAPPA_PER_B * b * rho[k] ** (1.0 / 6.0) / omega
        r_mu, s_mu = 1.0 / (6.0 * rho[k]) - r_omega, -s_omega
        if out.shape[1] == 3:
            out[0, 0, k], out[1, 0, k], out[2, 0, k] = eta, eta * r_eta, eta * s_eta
            out[0, 1, k], out[1, 1, k], out[2, 1, k] = mu, mu * r_mu, mu * s_mu
            out[0, 2, k], out[1, 2, k], out[2, 2, k] = omega, omega * r_omega, omega * s_omega
            continue
        mu_bar, slope = _filtered(mu, beta, spread)
        m = mu_bar / beta
        root = math.sqrt(m)
        factors = (1.0, m, root, 1.0 / (root * math.sqrt(root)))
        powers = (0.0, 1.0, 0.5, -0.75)
        for i in range(4):
            q = eta * factors[i]
            out[0, i, k] = q
            out[1, i, k] = q * (r_eta + powers[i] * slope * r_mu)
            out[2, i, k] = q * (s_eta + powers[i] * slope * s_mu)


@compiled
def _contract(start: int, stop: int, d_rho: Floats, d_sigma: Floats, potentials: Floats, out: Floats) -> None:
    for k in range(start, stop):
        v_rho = v_sigma = 0.0
        for i in range(len(potentials)):
            v_rho += potentials[i, k] * d_rho[i, k]
            v_sigma += potentials[i, k] * d_sigma[i, k]
        out[0, k], out[1, k] = v_rho, v_sigma
