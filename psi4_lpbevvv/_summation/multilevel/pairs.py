"""The vv10 and rvv10 kernels as Gaussians, whose channels are η times tabulated functions of μ and ω.

Both kernels are smooth in ln μ and ln ω. A singular value decomposition, weighted by where molecules have their
η, finds the few functions that span them. In atomic cores the kernel is narrower than the mesh, so those points
are left to the direct sum.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._model.fields import fields as model_fields
from ..._model.kernels import effective_omega, laplace_transform
from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints
from ..._support.threads import Team
from .expansion import Expansion, Resolution
from .splines import interpolating
from .tables import LN_MU, LN_OMEGA, STEP, Tabulated
from .transfer import GROUP

_SPACING = 0.8  # In bohr, at VV10's b and C and a tolerance of 1e-7.
_RESOLVED_MU = 12.0  # In squared spacings.
_NARROWEST = 12.0  # In inverse squared spacings.
_CORE_DENSITY = 1e-2
_SMALLEST_SHARE = 1e-10


def in_core(spacing: float, fields: Floats) -> NDArray[np.bool_]:
    """The points whose kernel the mesh cannot resolve. Those in the far tail have too little density to matter."""
    eta, mu, omega = fields
    return (mu < _RESOLVED_MU * spacing**2) & (eta * omega * np.sqrt(omega) > _CORE_DENSITY)  # type: ignore[no-any-return]


@lru_cache(maxsize=8)
def expansion(kernel: str, b: float, c: float, tolerance: float) -> Expansion:
    usual = Resolution.of(tolerance)
    # The kernel is broader in ln a than u₂, and its channels are ordered by how much they matter.
    resolution = Resolution(usual.stretch, max(2, usual.per_level - 1), 30.0 * tolerance, 3.0 * tolerance)
    length = math.sqrt(min(max(b / Parameters.b * math.sqrt(Parameters.c / c), 0.4), 1.5))  # μ goes as b/√C.
    spacing = _SPACING * length * resolution.stretch
    strongest, narrowest = 0.1 / length**2, _NARROWEST / spacing**2
    lattice = _Lattice(Parameters(kernel, b, c), spacing)
    channels, transform = lattice.compressed(strongest, narrowest, 2.0 * tolerance)
    return Expansion(channels, transform, _SPACING * length, resolution, strongest, narrowest)


class _Lattice:
    """The nodes of the table, and the share of a typical molecule's η at each."""

    def __init__(self, parameters: Parameters, spacing: float) -> None:
        ln_mu, ln_omega = (np.arange(low, high, STEP) for low, high in (LN_MU, LN_OMEGA))
        if parameters.kernel != "vv10":
            ln_omega = np.zeros(1)
        self._shape = (len(ln_mu), len(ln_omega))
        self._mu, self._omega = (np.exp(axis.ravel()) for axis in np.meshgrid(ln_mu, ln_omega, indexing="ij"))
        self._omega = effective_omega(parameters.kernel, self._mu, self._omega)
        volumes, fields = _typical_molecule(parameters)
        amounts = volumes * fields[0] * ~in_core(spacing, fields)
        row, column = (
            np.clip(np.rint((np.log(values) - axis[0]) / STEP), 0, len(axis) - 1).astype(int)
            for values, axis in ((fields[1], ln_mu), (fields[2], ln_omega))
        )
        shares = np.bincount(row * len(ln_omega) + column, amounts / amounts.sum(), len(self._mu))
        self._nodes = np.flatnonzero(shares > _SMALLEST_SHARE)
        self._roots = np.sqrt(shares[self._nodes])

    def compressed(
        self, strongest: float, narrowest: float, threshold: float
    ) -> tuple[Tabulated, Callable[[float], Floats]]:
        """The channels whose singular values exceed a threshold, and the kernel's transform in them."""
        nodes, roots = self._nodes, self._roots
        stride, everywhere = 1 + len(nodes) // 150, np.arange(len(self._mu))
        samples = []
        for i, a in enumerate(np.geomspace(narrowest, strongest / 256, 10)):
            some = slice(i % stride, None, stride)
            # An exponent counts by its integral; those of the tail all count alike.
            importance = max(1.0, 0.25 * strongest / a) ** 1.5 / a**1.5
            samples.append(importance * self._transform(a, everywhere, nodes[some]) * roots[some])
        rows = np.hstack(samples)
        left, singular, right = np.linalg.svd(roots[:, None] * rows[nodes], full_matrices=False)
        needed = int((singular > threshold * singular[0]).sum())
        count = GROUP * min(math.ceil(needed / GROUP), len(singular) // GROUP)
        functions = (rows @ right[:count].T / singular[:count]).reshape(*self._shape, count)
        projector = roots[:, None] * left[:, :count]
        table = Tabulated(interpolating(interpolating(functions, 0), 1))
        return table, lambda a: projector.T @ self._transform(a, nodes, nodes) @ projector

    def _transform(self, exponent: float, rows: Ints, columns: Ints) -> Floats:
        return laplace_transform(exponent, self._mu[rows], self._omega[rows], self._mu[columns], self._omega[columns])


def _typical_molecule(parameters: Parameters) -> tuple[Floats, Floats]:
    """Volumes and fields of a broad spread of densities and of the rates |∇ρ|/ρ at which they fall."""
    ln_rho, ln_rate = (axis.ravel() for axis in np.meshgrid(np.arange(-18.0, 13.0, 0.25), np.arange(-4.0, 2.5, 0.1)))
    rho = np.exp(ln_rho)
    rate = np.exp(ln_rate) * (2.0 + 3.0 * rho ** (1 / 3))  # About 2 in a tail, and 2Z at a nucleus.
    electrons = 1.0 / ((0.01 / rho) ** 0.8 + 1.0 + (rho / 3.0) ** 0.4)
    electrons /= np.exp(-3.0 * ln_rate) + np.exp(6.0 * ln_rate)
    return electrons / rho, model_fields(parameters, rho, (rate * rho) ** 2, Team(1)).values
