"""Short-range PBE exchange with Laikov's hole, J. Chem. Phys. 151, 094106 (2019). No release of Libxc has it.

The hole passes from that of the uniform gas to a Hermite function of two terms as the reduced gradient s grows. For an
unpolarised density, with k = (3π²ρ)^(1/3), s = |∇ρ|/(2kρ) and ν = ω/k for the range separation ω,

    e     = −(3/4π) k ρ [w F_gas(ν) + (1 − w) F_2(ν, χ)]        w = exp(−γs²)
    F_gas = 1 − (4/3) ν [√π erf(1/ν) + (ν − ν³/2) exp(−1/ν²) − 3ν/2 + ν³/2]
    F_2   = (2/9) g [1 + a u (3 − u)/2]                         g = 1/(h (h + ν)),  h = √(ν² + χ²),  u = χ² g

a = 4√π χ³ − 2/3 puts one electron into the hole, and χ(s) makes e PBE's at ω = 0. Two spins follow by the exact
scaling E[ρα, ρβ] = ½ E[2ρα] + ½ E[2ρβ].
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.jit import compiled
from .functional import GGA, SemilocalFunctional

DENSITY_THRESHOLD = 1e-15  # Libxc's usual one, for each spin.
_MU, _KAPPA = 0.2195149727645171, 0.804  # PBE's.
_GAMMA = 2.14992827686174733  # It gives the hole the curvature of the gradient expansion.
_ROOT_PI = math.sqrt(math.pi)
_GAS_SERIES = np.array([(-1) ** (n + 1) * 2.0 / ((2 * n + 1) * math.factorial(n + 2)) for n in range(2, 18)])
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)

Curve = tuple[float, float, float]
"""A function of one variable, and its first two derivatives."""


class _Jet(NamedTuple):
    """A quantity and its derivatives in two variables, x and y."""

    value: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float


def exchange(rho: Floats, sigma: Floats, omega: float, order: int, threshold: float = DENSITY_THRESHOLD) -> Floats:
    """For an unpolarised density: e, ∂e/∂ρ and ∂e/∂σ, and at order 2 also the derivatives ρρ, ρσ and σσ."""
    out = np.empty((6 if order > 1 else 3, len(rho)))
    _fill(np.array(rho, dtype=float), np.array(sigma, dtype=float), float(omega), 2.0 * threshold, out)
    return out


def exchange_of_spin(
    rho: Floats, sigma: Floats, omega: float, order: int, threshold: float = DENSITY_THRESHOLD
) -> Floats:
    """The rows of exchange(), for the density of one spin: e_spin(ρ, σ) = ½ e(2ρ, 4σ)."""
    out = exchange(2.0 * rho, 4.0 * sigma, omega, order, threshold)
    return out * np.array([0.5, 1.0, 2.0, 2.0, 4.0, 8.0])[: len(out), None]


def functional(omega: float, spins: int, threshold: float = DENSITY_THRESHOLD) -> SemilocalFunctional:
    """Laikov's exchange as a functional of its own, without correlation."""
    of_density = exchange if spins == 1 else exchange_of_spin

    def evaluate(variables: Floats, out: Floats) -> None:
        out.fill(0.0)
        for spin in range(spins):
            of_sigma = spins + 2 * spin
            energy, *slopes = of_density(variables[spin], variables[of_sigma], omega, 1, threshold)
            out[0] += energy
            out[1 + spin], out[1 + of_sigma] = slopes

    return SemilocalFunctional(GGA, spins, lambda _most_points: evaluate)


@compiled
def _fill(rho: Floats, sigma: Floats, omega: float, threshold: float, out: Floats) -> None:
    """e and its derivatives ρ, σ, ρρ, ρσ and σσ, as far as `out`, (3 or 6, point), has rows for them."""
    for k in range(len(rho)):
        if not rho[k] > threshold:
            out[:, k] = 0.0
            continue
        inverse, fermi = 1.0 / rho[k], np.cbrt(3.0 * math.pi**2 * rho[k])
        by_sigma = (0.5 * inverse / fermi) ** 2
        p, nu, local = max(sigma[k], 0.0) * by_sigma, omega / fermi, -0.75 / math.pi * fermi * rho[k]
        f = _enhancement(p, nu)
        # e = local · f(p, ν), where local, p = s² and ν go as the powers 4/3, −8/3 and −1/3 of ρ.
        p_rho, nu_rho = -8.0 / 3.0 * p, -nu / 3.0
        f_rho = f.x * p_rho + f.y * nu_rho  # This and the next two are derivatives in ln ρ.
        out[0, k] = local * f.value
        out[1, k] = local * inverse * (4.0 / 3.0 * f.value + f_rho)
        out[2, k] = local * f.x * by_sigma
        if len(out) > 3:
            f_p_rho, f_nu_rho = f.xx * p_rho + f.xy * nu_rho, f.xy * p_rho + f.yy * nu_rho
            f_rho_rho = (f_p_rho - 8.0 / 3.0 * f.x) * p_rho + (f_nu_rho - f.y / 3.0) * nu_rho
            out[3, k] = local * inverse**2 * (4.0 / 9.0 * f.value + 5.0 / 3.0 * f_rho + f_rho_rho)
            out[4, k] = local * inverse * by_sigma * (f_p_rho - 4.0 / 3.0 * f.x)
            out[5, k] = local * by_sigma**2 * f.xx


@compiled
def _enhancement(p: float, nu: float) -> _Jet:
    """w F_gas + (1 − w) F_2, with its derivatives in x = p = s² and y = ν."""
    w, rest = math.exp(-_GAMMA * p), -math.expm1(-_GAMMA * p)
    # At large ν both holes tend to 1/9ν². It is kept apart, so that their difference keeps its digits.
    is_far = nu > 1.0
    limit = (1.0 / (9.0 * nu**2), -2.0 / (9.0 * nu**3), 2.0 / (3.0 * nu**4)) if is_far else (0.0, 0.0, 0.0)
    gas, gas_nu, gas_nu_nu = _far_gas(nu) if is_far else _gas(nu)
    chi, chi_p, chi_p_p = _width(p, w, rest)
    f = _hermite(chi, nu, is_far)
    f_p, f_p_p = f.x * chi_p, f.xx * chi_p**2 + f.x * chi_p_p
    slope, excess = _GAMMA * w, f.value - gas
    return _Jet(
        limit[0] + w * gas + rest * f.value,
        slope * excess + rest * f_p,
        limit[1] + w * gas_nu + rest * f.y,
        slope * (2.0 * f_p - _GAMMA * excess) + rest * f_p_p,
        slope * (f.y - gas_nu) + rest * f.xy * chi_p,
        limit[2] + w * gas_nu_nu + rest * f.yy,
    )


@compiled
def _far_gas(nu: float) -> Curve:
    """F_gas − 1/9ν² at large ν, where the closed form loses digits: Σ (−1)ⁿ⁺¹ 2/((2n + 1)(n + 2)! ν²ⁿ) from n = 2."""
    z, value, slope, curvature = 1.0 / (nu * nu), 0.0, 0.0, 0.0
    for n in range(len(_GAS_SERIES) + 1, 1, -1):
        term = _GAS_SERIES[n - 2]
        value, slope = z * (value + term), z * (slope - 2 * n * term)
        curvature = z * (curvature + 2 * n * (2 * n + 1) * term)
    return z * value, z * slope / nu, z * z * curvature


@compiled
def _gas(nu: float) -> Curve:
    """F_gas(ν)."""
    gaussian, erf = (math.exp(-1.0 / (nu * nu)), math.erf(1.0 / nu)) if nu > 0.15 else (0.0, 1.0)
    bracket = _ROOT_PI * erf + nu * (gaussian - 1.5 + 0.5 * nu * nu * (1.0 - gaussian))
    slope, curvature = 1.5 * (nu * nu * (1.0 - gaussian) - 1.0), 3.0 * (nu * nu * (1.0 - gaussian) - gaussian)
    return 1.0 - 4.0 / 3.0 * nu * bracket, -4.0 / 3.0 * (bracket + nu * slope), -4.0 / 3.0 * (2.0 * slope + curvature)


@compiled
def _width(p: float, w: float, rest: float) -> Curve:
    """χ(p), the largest root of 2/(27χ²) + (8√π/9) χ = G, with G = 1 + (F_PBE − 1)/(1 − w). `rest` is 1 − w."""
    x, damped = _GAMMA * p, 1.0 / (1.0 + _MU * p / _KAPPA)
    damped_p = -_MU / _KAPPA * damped**2
    damped_p_p = -2.0 * _MU / _KAPPA * damped * damped_p
    if x < 0.3:  # G is 0/0 at s = 0, so this takes the series of x/(1 − w).
        first, first_p, first_p_p = _MU / _GAMMA * damped, _MU / _GAMMA * damped_p, _MU / _GAMMA * damped_p_p
        second, second_x, second_x_x, power = 1.0 + 0.5 * x, 0.5, 0.0, 1.0
        for index, number in enumerate(_BERNOULLI):
            n, term = 2 * index + 2, number * power
            second, second_x, second_x_x = (
                second + term * x * x,
                second_x + n * term * x,
                second_x_x + n * (n - 1) * term,
            )
            power *= x * x
    else:
        first, first_p, first_p_p = _MU * p * damped, -_KAPPA * damped_p, -_KAPPA * damped_p_p
        second = 1.0 / rest
        second_x, second_x_x = -w * second**2, w * (1.0 + w) * second**3
    g, g_p = 1.0 + first * second, first_p * second + _GAMMA * first * second_x
    g_p_p = first_p_p * second + _GAMMA * (2.0 * first_p * second_x + _GAMMA * first * second_x_x)
    linear = 8.0 * _ROOT_PI / 9.0
    chi = g / linear
    for _ in range(5):  # Newton's method, which from here converges monotonically.
        cube = chi * chi * chi
        chi = (g * cube - 2.0 / 9.0 * chi) / (linear * cube - 4.0 / 27.0)
    inverse_slope = 1.0 / (linear - 4.0 / (27.0 * chi**3))
    chi_p = g_p * inverse_slope
    return chi, chi_p, (g_p_p - 4.0 / 9.0 * (chi_p / chi**2) ** 2) * inverse_slope


@compiled
def _hermite(chi: float, nu: float, is_far: bool) -> _Jet:
    """F_2, less 1/9ν² if ν `is_far`, with its derivatives in x = χ and y = ν."""
    square, h = chi * chi, math.sqrt(nu * nu + chi * chi)
    h_chi, h_nu, inverse = chi / h, nu / h, 1.0 / h
    root = _Jet(h, h_chi, h_nu, h_nu**2 * inverse, -h_chi * h_nu * inverse, h_chi**2 * inverse)
    denominator = _product(root, _Jet(h + nu, h_chi, h_nu + 1.0, root.xx, root.xy, root.yy))
    value = 1.0 / denominator.value
    g = _composed((value, -(value**2), 2.0 * value**3), denominator)
    u = _product(_Jet(square, 2.0 * chi, 0.0, 2.0, 0.0, 0.0), g)
    a = _Jet(4.0 * _ROOT_PI * square * chi - 2.0 / 3.0, 12.0 * _ROOT_PI * square, 0.0, 24.0 * _ROOT_PI * chi, 0.0, 0.0)
    first = (1.0, 0.0, 0.0)
    if is_far:  # 1 − 1/(2ν²g), as a function of u.
        r = h / nu
        first = (-0.5 * u.value * (3.0 - 2.0 * u.value) * r * r, -(0.5 + r) * r * r, -(1.0 + 3.0 * r) * r**3)
    second = _product(a, _composed((0.5 * u.value * (3.0 - u.value), 1.5 - u.value, -1.0), u))
    return _product(g, _sum(_composed(first, u), second, 2.0 / 9.0))


@compiled
def _sum(a: _Jet, b: _Jet, c: float) -> _Jet:
    """c (a + b)."""
    value = c * (a.value + b.value)
    return _Jet(value, c * (a.x + b.x), c * (a.y + b.y), c * (a.xx + b.xx), c * (a.xy + b.xy), c * (a.yy + b.yy))


@compiled
def _product(a: _Jet, b: _Jet) -> _Jet:
    """Leibniz's rule."""
    return _Jet(
        a.value * b.value,
        a.x * b.value + a.value * b.x,
        a.y * b.value + a.value * b.y,
        a.xx * b.value + 2.0 * a.x * b.x + a.value * b.xx,
        a.xy * b.value + a.x * b.y + a.y * b.x + a.value * b.xy,
        a.yy * b.value + 2.0 * a.y * b.y + a.value * b.yy,
    )


@compiled
def _composed(outer: Curve, a: _Jet) -> _Jet:
    """The chain rule, for an outer function that is given at the value of a."""
    value, slope, curvature = outer
    return _Jet(
        value,
        slope * a.x,
        slope * a.y,
        slope * a.xx + curvature * a.x * a.x,
        slope * a.xy + curvature * a.x * a.y,
        slope * a.yy + curvature * a.y * a.y,
    )
