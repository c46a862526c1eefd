"""The vv10 and rvv10 kernels as bands, whose channels are η times tabulated functions of μ and ω.

Both kernels are smooth in ln μ and ln ω. A singular value decomposition, weighted by where molecules have their
η, finds the few functions that span them. The narrow Gaussians, which atomic cores need, form a band of their
own: it has a finer mesh, but a small share of the energy, and so few channels.
"""

import math
from functools import lru_cache

import numpy as np

from ..._model.fields import fields as model_fields
from ..._model.kernels import laplace_transform
from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled
from ..._support.threads import Team
from .bands import Band, Resolution
from .splines import BELOW, ORDER, interpolating, weights
from .transfer import GROUP

STEP = 0.5  # Of the table, in ln μ and ln ω.
_LN_MU, _LN_OMEGA = (-5.0, 11.0), (-9.5, 9.5)
H=0.8; FINE=2.0; SPLIT=0.5; TOP=8.0; RK=1.0; RKF=1.0


@lru_cache(maxsize=8)
def bands(kernel: str, b: float, c: float, tolerance: float) -> tuple[Band, ...]:
    resolution = Resolution(tolerance)
    length = math.sqrt(min(b / Parameters.b * math.sqrt(Parameters.c / c), 1.5))  # μ is about b/√C.
    spacing = H * length * resolution.stretch
    table = _Table(Parameters(kernel, b, c))
    split, strongest = SPLIT / (spacing / 0.8) ** 2, 0.1 / length**2
    result = []
    for mesh, exponents, cut in (
        (spacing, (0.0, split), RK),
        (spacing / FINE, (split, TOP / (spacing / 0.8) ** 2), RKF),
    ):
        result.append(table.band(mesh, resolution, exponents, strongest, cut))
    return tuple(result)


class _Table:
    """A lattice in ln μ and ln ω, and the share of a typical molecule's η at each of its nodes."""

    def __init__(self, parameters: Parameters) -> None:
        self._by_omega = parameters.kernel == "vv10"
        ln_mu = np.arange(_LN_MU[0], _LN_MU[1] + STEP / 2, STEP)
        ln_omega = np.arange(_LN_OMEGA[0], _LN_OMEGA[1] + STEP / 2, STEP) if self._by_omega else np.zeros(1)
        self._shape = (len(ln_mu), len(ln_omega))
        self._mu, self._omega = (np.exp(axis.ravel()) for axis in np.meshgrid(ln_mu, ln_omega, indexing="ij"))
        eta, mu, omega = _typical_fields(parameters)
        row = np.clip(np.rint((np.log(mu) - ln_mu[0]) / STEP), 0, len(ln_mu) - 1)
        column = np.clip(np.rint((np.log(omega) - ln_omega[0]) / STEP), 0, len(ln_omega) - 1)
        shares = np.bincount((row * len(ln_omega) + column).astype(int), eta / eta.sum(), len(self._mu))
        self._nodes = np.flatnonzero(shares > FLOOR)
        self._roots = shares[self._nodes] ** POW

    def band(self, spacing: float, resolution: Resolution, exponents: tuple[float, float], strongest: float, cut: float) -> Band:
        nodes, roots = self._nodes, self._roots
        sampled = np.geomspace(exponents[1], max(exponents[0], strongest / 256), 8 if exponents[0] == 0 else 4)

        def weighted(exponent: float) -> Floats:
            return roots[:, None] * self._transform(exponent, nodes) * roots

        peak = np.linalg.norm(weighted(strongest), 2) / strongest**1.5
        scales = np.array([max(a, strongest / 4) ** 1.5 / a**3 * min(a,strongest/4)**0 if a < strongest / 4 else a**-1.5 for a in sampled]) / peak
        rows = np.hstack([scale * self._transform(a, slice(None)) * roots for a, scale in zip(sampled, scales, strict=True)])
        left, singular, right = np.linalg.svd(roots[:, None] * rows[nodes], full_matrices=False)
        count = GROUP * max(1, math.ceil((singular > cut * resolution.tolerance).sum() / GROUP))
        count = min(count, len(singular) // GROUP * GROUP)
        left = left[:, :count]
        functions = (rows @ right[:count].T / singular[:count]).reshape(*self._shape, count)
        channels = _Tabulated(interpolating(interpolating(functions, 0), 1) if self._by_omega else interpolating(functions, 0))
        band = Band(channels, lambda a: left.T @ weighted(a) @ left, spacing, resolution, exponents, strongest)
        band._peak = peak
        return band

    def _transform(self, exponent: float, rows: Ints | slice) -> Floats:
        mu, omega = self._mu, self._omega
        return laplace_transform(exponent, mu[rows].copy(), omega[rows].copy(), mu[self._nodes], omega[self._nodes])

FLOOR=1e-10; POW=0.5

def _typical_fields(parameters: Parameters) -> tuple[Floats, Floats, Floats]:
    """η (times a volume), μ and ω of a model molecule: a broad spread of densities and of their decay rates."""
    ln_rho, ln_rate = (axis.ravel() for axis in np.meshgrid(np.arange(-18.0, 13.0, 0.25), np.arange(-4.0, 2.5, 0.1)))
    rho = np.exp(ln_rho)
    rate = np.exp(ln_rate) * (2.0 + 3.0 * rho ** (1 / 3))  # |∇ρ|/ρ: 2 in a tail, and 2Z at a nucleus.
    electrons = 1.0 / ((0.01 / rho) ** 0.8 + 1.0 + (rho / 3.0) ** 0.4) / (np.exp(-3.0 * ln_rate) + np.exp(6.0 * ln_rate))
    eta, mu, omega = model_fields(parameters, rho, (rate * rho) ** 2, Team(1)).values
    return eta * electrons / rho, mu, omega


class _Tabulated:
    """Channels η·t(μ, ω), from spline coefficients (ln μ, ln ω, channel). Beyond the table, t is constant."""

    def __init__(self, coefficients: Floats) -> None:
        self._coefficients, self.count = np.ascontiguousarray(coefficients), coefficients.shape[-1]

    def charges(self, weights: Floats, fields: Floats, members: Ints) -> Floats:
        return _charges(self._coefficients, weights, fields, members, STEP)

    def add_potentials(self, potentials: Floats, fields: Floats, members: Ints, out: Floats) -> None:
        _add_potentials(self._coefficients, potentials, fields, members, out, STEP)


@compiled
def _splines(values: Floats, members: Ints, lowest: float, nodes: int, step: float) -> tuple[Ints, Floats, Floats]:
    """For each member: its first node, and (node, member) its splines and their slopes in the value itself."""
    first, t, chain = np.zeros_like(members), np.empty(len(members)), np.empty(len(members))
    if nodes == 1:
        return first, np.ones((1, len(members))), np.zeros((1, len(members)))
    for p, k in enumerate(members):
        x = (math.log(values[k]) - lowest) / step - BELOW
        inside = min(max(x, 0.0), nodes - ORDER + 0.999)
        first[p] = int(inside)
        t[p], chain[p] = inside - first[p], 1.0 / (step * values[k]) if inside == x else 0.0
    slopes = weights(t, 1)
    for node in range(ORDER):
        for p in range(len(members)):
            slopes[node, p] *= chain[p]
    return first, weights(t, 0), slopes


@compiled
def _charges(table: Floats, point_weights: Floats, fields: Floats, members: Ints, step: float) -> Floats:
    rows, by_mu, _ = _splines(fields[1], members, _LN_MU[0], table.shape[0], step)
    columns, by_omega, _ = _splines(fields[2], members, _LN_OMEGA[0], table.shape[1], step)
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    out, strip = np.zeros((len(members), count)), np.empty(len(by_omega) * count)
    for p, k in enumerate(members):
        _strip(flat, rows[p], columns[p] * count, by_mu, p, strip)
        for j in range(len(by_omega)):
            factor = point_weights[k] * fields[0, k] * by_omega[j, p]
            for c in range(count):
                out[p, c] += factor * strip[np.uint64(j * count + c)]
    return out


@compiled
def _add_potentials(table: Floats, potentials: Floats, fields: Floats, members: Ints, out: Floats, step: float) -> None:
    rows, by_mu, mu_slopes = _splines(fields[1], members, _LN_MU[0], table.shape[0], step)
    columns, by_omega, omega_slopes = _splines(fields[2], members, _LN_OMEGA[0], table.shape[1], step)
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    strip, slope = np.empty(len(by_omega) * count), np.empty(len(by_omega) * count)
    for p, k in enumerate(members):
        _strip(flat, rows[p], columns[p] * count, by_mu, p, strip)
        _strip(flat, rows[p], columns[p] * count, mu_slopes, p, slope)
        for j in range(len(by_omega)):
            plain = sloped = 0.0
            for c in range(count):
                plain += potentials[p, c] * strip[np.uint64(j * count + c)]
                sloped += potentials[p, c] * slope[np.uint64(j * count + c)]
            out[0, k] += by_omega[j, p] * plain
            out[1, k] += fields[0, k] * by_omega[j, p] * sloped
            out[2, k] += fields[0, k] * omega_slopes[j, p] * plain


@compiled
def _strip(flat: Floats, i: int, start: int, w: Floats, p: int, out: Floats) -> None:
    """Interpolate along μ: one long loop over the neighbouring ω and all channels."""
    w0, w1, w2, w3, w4, w5, w6, w7 = w[0, p], w[1, p], w[2, p], w[3, p], w[4, p], w[5, p], w[6, p], w[7, p]
    for n in range(len(out)):
        at = np.uint64(start + n)
        low = w0 * flat[i, at] + w1 * flat[i + 1, at] + w2 * flat[i + 2, at] + w3 * flat[i + 3, at]
        out[n] = low + w4 * flat[i + 4, at] + w5 * flat[i + 5, at] + w6 * flat[i + 6, at] + w7 * flat[i + 7, at]
