"""What a kernel needs to know of the density ρ and of σ = |∇ρ|² at one point.

    ω = (4πρ/3 + C σ²/ρ⁴)^(1/2)     the local excitation energy
    κ = ½ 3^(2/3) π^(5/6) b ρ^(1/6)  the short-range damping
    η = ρ / ω^(3/2)                  the density of C6^(1/2)
    μ = κ / ω                        the squared damping length
    μ̄ = β + αβ tanh((μ − β)/(αβ))    μ, held near β

The *fields* of a separable kernel are q = η (1, m, m^(1/2), m^(−3/4)), with m = μ̄/β for vvv and μ/β for vvv_raw.
Those of vv10 are (ρ, κ, ω). The other two kernels are vv10 with something else, ω', in the place of ω, and their
fields are (η ω'^(3/2), μ ω', ω').

The separable kernels take η times ρ²/(ρ² + ρ₀²), which is our addition to the paper. Where ∇ρ vanishes, η falls only
as ρ^(1/4). VV10 damps such a point by its large μ; they do not, so an SCF could feed a faint, flat tail without end.

Each field is thus a product of powers of η, μ and ω, and its logarithmic derivatives are sums of theirs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Floats
from ..._support.jit import compiled, inlined
from ..._support.threads import ThreadPool
from .parameters import Parameters

KAPPA_PER_B = 0.5 * 3.0 ** (2.0 / 3.0) * math.pi ** (5.0 / 6.0)
_SMALLEST_DENSITY = 1e-30  # Below it, the derivatives overflow and the point adds nothing.
FAINT_DENSITY = 5e-7
"""ρ₀. In PySCF, Mg²⁺ in aug-cc-pVDZ stalls at 2e-7, is slow at 3e-7, and converges as with VV10 from 4e-7."""
_POINTS_PER_TASK = 16384
_ETA, _MU, _OMEGA = range(3)  # The columns of a table of powers.
_SEPARABLE_POWERS = ((1, 0, 0), (1, 1, 0), (1, 0.5, 0), (1, -0.75, 0))
# Of η, μ and ω, for each field. A separable kernel has m in the place of μ.
_POWERS = {
    "vvv": _SEPARABLE_POWERS,
    "vvv_raw": _SEPARABLE_POWERS,
    "vv10": ((1, 0, 1.5), (0, 1, 1), (0, 0, 1)),
    "rvv10": ((1, -1.5, 0), (0, 0, 0), (0, -1, 0)),
    "equal_omega": ((1, 0, 0), (0, 1, 0), (0, 0, 0)),
}


class _Model(NamedTuple):
    """The parameters, for compiled code."""

    kappa_factor: float
    c: float
    unit_of_mu: float  # β for a separable kernel, and otherwise 1.
    spread: float  # αβ, or zero for a kernel without the filter.
    cutoff: float
    faint: float  # ρ₀, or zero for a kernel whose η is not damped.
    powers: Floats  # (field, 3)


class _Points(NamedTuple):
    rho: Floats
    sigma: Floats
    values: Floats  # The fields, (field, point).


class LocalFields:
    """A kernel's fields at one density, and the chain rule through them. All is zero where ρ is below the cut-off."""

    def __init__(self, parameters: Parameters, rho: Floats, sigma: Floats, pool: ThreadPool) -> None:
        self.rho, self.sigma, self._pool = rho, sigma, pool
        self._model = _Model(
            kappa_factor=KAPPA_PER_B * parameters.b,
            c=float(parameters.c),
            unit_of_mu=float(parameters.beta) if parameters.separable else 1.0,
            spread=float(parameters.alpha * parameters.beta) if parameters.kernel == "vvv" else 0.0,
            cutoff=max(parameters.lowest_density, _SMALLEST_DENSITY),
            faint=FAINT_DENSITY if parameters.separable else 0.0,
            powers=np.array(_POWERS[parameters.kernel], dtype=float),
        )
        self.values = np.empty((len(self._model.powers), len(rho)))
        """(field, point)"""
        self._eta = self._over_points(_fill)

    def eta_integral(self, weights: Floats) -> float:
        return float(weights @ self._eta)

    def chain_rule(self, potentials: Floats) -> Floats:
        """Turn derivatives in the fields into those in ρ and σ, (2, point)."""
        return self._over_points(_chain_rule, potentials, rows=2)

    def second_derivatives(self, potentials: Floats) -> tuple[Floats, Floats]:
        """The fields' derivatives, (ρ or σ, field, point), and Σ potentials · ∂²fields, (ρρ or ρσ or σσ, point)."""
        slopes = np.empty((2, *self.values.shape))
        return slopes, self._over_points(_second_derivatives, potentials, slopes, rows=3)

    def _over_points(self, kernel: Callable[..., None], *arrays: Floats, rows: int = 0) -> Floats:
        count = len(self.rho)
        out = np.empty((rows, count) if rows else count)
        arguments = self._model, _Points(self.rho, self.sigma, self.values), *arrays, out
        self._pool.over_ranges(lambda start, stop: kernel(start, stop, *arguments), count, _POINTS_PER_TASK)
        return out


@inlined
def _omega(rho: float, sigma: float, c: float) -> tuple[float, float, float]:
    """ω, and the derivatives of ln ω in ρ and σ."""
    plasma = 4.0 * math.pi / 3.0 * rho
    steepness = max(sigma, 0.0) / (rho * rho)
    gap = c * steepness * steepness
    squared = plasma + gap
    return math.sqrt(squared), (0.5 * plasma - 2.0 * gap) / (squared * rho), c * steepness / (squared * rho * rho)


@inlined
def _mu(rho: float, omega: float, kappa_factor: float, beta: float, spread: float) -> tuple[float, float, float]:
    """μ̄, and the first two derivatives of ln μ̄ in ln μ. A spread αβ of zero turns the filter off."""
    mu = kappa_factor * math.exp(math.log(rho) / 6.0) / omega
    if spread == 0.0:
        return mu, 1.0, 0.0
    tanh = 1.0 - 2.0 / (math.exp(min(2.0 * (mu - beta) / spread, 100.0)) + 1.0)  # At a third of math.tanh's cost.
    value = max(beta + spread * tanh, mu if mu < beta else 0.0)  # Rounding must not take μ̄ below μ, towards zero.
    slope = (1.0 - tanh * tanh) * mu / value
    return value, slope, slope * (1.0 - slope - 2.0 * tanh * mu / spread)


@inlined
def _damping(rho: float, faint: float) -> tuple[float, float, float]:
    """ρ²/(ρ² + ρ₀²), and the first two derivatives of its logarithm in ln ρ."""
    inverse = 1.0 / (rho * rho + faint * faint)
    kept, lost = rho * rho * inverse, faint * faint * inverse
    return kept, 2.0 * lost, -4.0 * kept * lost


@inlined
def _power(base: float, quarters: int) -> float:
    """base^(quarters/4), without the cost of pow()."""
    size = abs(quarters)
    value = base if size & 4 else 1.0
    if size & 2:
        value *= math.sqrt(base)
    if size & 1:
        value *= math.sqrt(math.sqrt(base))
    return value if quarters >= 0 else 1.0 / value


@compiled
def _fill(start: int, stop: int, model: _Model, points: _Points, eta: Floats) -> None:
    """η = ρ/ω^(3/2) and each field η^a m^b ω^c, with the model's powers, on a range of points.

    m is μ̄ in the model's unit of μ. `eta` is (point,), and the fields go to `points.values`, (field, point).
    """
    rho, sigma, values = points
    count = stop - start
    omega, mu = np.ones(count), np.ones(count)
    for p in range(count):
        k = start + p
        eta[k] = 0.0
        if rho[k] >= model.cutoff:
            omega[p] = _omega(rho[k], sigma[k], model.c)[0]
            mu[p] = _mu(rho[k], omega[p], model.kappa_factor, model.unit_of_mu, model.spread)[0] / model.unit_of_mu
            eta[k] = _damping(rho[k], model.faint)[0] * rho[k] / (omega[p] * math.sqrt(omega[p]))
    own_eta = eta[start:stop]
    for i in range(len(values)):
        has_eta = model.powers[i, _ETA] > 0.0
        of_mu, of_omega = int(4 * model.powers[i, _MU]), int(4 * model.powers[i, _OMEGA])
        field = values[i, start:stop]
        for p in range(count):
            first = own_eta[p] if has_eta or own_eta[p] == 0.0 else 1.0
            field[p] = first * _power(mu[p], of_mu) * _power(omega[p], of_omega)


@compiled
def _chain_rule(start: int, stop: int, model: _Model, points: _Points, potentials: Floats, out: Floats) -> None:
    """v_a = Σ_i P_i f_i ∂ln f_i/∂a for a = ρ and σ, on a range of points.

    The `potentials` P of the fields f are (field, point), and `out` is (ρ or σ, point).
    """
    rho, sigma, values = points
    for k in range(start, stop):
        if values[0, k] == 0.0:
            out[0, k] = out[1, k] = 0.0
            continue
        by_eta = by_mu = by_omega = 0.0  # Derivatives in the logarithms.
        for i in range(len(values)):
            by_field = potentials[i, k] * values[i, k]
            by_eta += model.powers[i, _ETA] * by_field
            by_mu += model.powers[i, _MU] * by_field
            by_omega += model.powers[i, _OMEGA] * by_field
        omega, omega_rho, omega_sigma = _omega(rho[k], sigma[k], model.c)
        if model.spread:
            by_mu *= _mu(rho[k], omega, model.kappa_factor, model.unit_of_mu, model.spread)[1]
        by_omega -= 1.5 * by_eta + by_mu
        by_eta *= 1.0 + _damping(rho[k], model.faint)[1]
        out[0, k] = (by_eta + by_mu / 6.0) / rho[k] + by_omega * omega_rho
        out[1, k] = by_omega * omega_sigma


@compiled
def _second_derivatives(
    start: int, stop: int, model: _Model, points: _Points, potentials: Floats, slopes: Floats, out: Floats
) -> None:
    """slopes[a, i] = ∂f_i/∂a and out[ab] = Σ_i P_i ∂²f_i/∂a∂b, where a and b are ρ or σ, on a range of points.

    The `potentials` P of the fields f are (field, point), `slopes` is (ρ or σ, field, point), and `out` is
    (ρρ or ρσ or σσ, point). Below, x_rho, x_rho_sigma and so on are the derivatives of ln x.
    """
    rho, sigma, values = points
    for k in range(start, stop):
        out[0, k] = out[1, k] = out[2, k] = 0.0
        if values[0, k] == 0.0:
            for i in range(len(values)):
                slopes[0, i, k] = slopes[1, i, k] = 0.0
            continue
        inverse = 1.0 / rho[k]
        omega, omega_rho, omega_sigma = _omega(rho[k], sigma[k], model.c)
        gap_share = 1.0 - 4.0 * math.pi / 3.0 * rho[k] / omega**2
        omega_rho_rho = 10.0 * gap_share * inverse**2 - 2.0 * omega_rho**2
        omega_rho_sigma = -omega_sigma * (4.0 * inverse + 2.0 * omega_rho)
        omega_sigma_sigma = model.c * (inverse**2 / omega) ** 2 - 2.0 * omega_sigma**2
        _, filter_slope, filter_curvature = _mu(rho[k], omega, model.kappa_factor, model.unit_of_mu, model.spread)
        _, damping_slope, damping_curvature = _damping(rho[k], model.faint)
        mu_rho, mu_sigma = inverse / 6.0 - omega_rho, -omega_sigma
        for i in range(len(values)):
            of_mu, curvature = model.powers[i, _MU] * filter_slope, model.powers[i, _MU] * filter_curvature
            of_rho = model.powers[i, _ETA] * (1.0 + damping_slope) + of_mu / 6.0
            from_rho = (model.powers[i, _ETA] * damping_curvature - of_rho) * inverse**2
            of_omega = model.powers[i, _OMEGA] - 1.5 * model.powers[i, _ETA] - of_mu
            field_rho, field_sigma = of_rho * inverse + of_omega * omega_rho, of_omega * omega_sigma
            slopes[0, i, k], slopes[1, i, k] = values[i, k] * field_rho, values[i, k] * field_sigma
            by_field = potentials[i, k] * values[i, k]
            out[0, k] += by_field * (field_rho**2 + from_rho + of_omega * omega_rho_rho + curvature * mu_rho**2)
            out[1, k] += by_field * (
                field_rho * field_sigma + of_omega * omega_rho_sigma + curvature * mu_rho * mu_sigma
            )
            out[2, k] += by_field * (field_sigma**2 + of_omega * omega_sigma_sigma + curvature * mu_sigma**2)
