"""How the kernel of a pair with a core point is split between the mesh and the direct sum.

In an atomic core, μ is small and the kernel K is narrower than the mesh. From a distance it is as smooth as any
other. So a switch w(s) gives K·w, which ends within a few bohr, to the direct sum, and K·(1 − w) to the mesh.

The mesh knows only Gaussians, so K·(1 − w) is fitted with those that it resolves well. The switch is the polynomial
that makes this fit best. In go the mesh's spacing and exponents, and out come the switch and the fit.
"""

import numpy as np

from ...._support.arrays import Floats
from ...model.kernels import pair_kernel
from ..direct.pair_loops import SWITCH_POWERS, Switch
from .splines import mesh_error

RESOLVED_MU = 12.0  # In squared spacings. Below it, a point with some density is in a core.
CORE_DENSITY = 1e-2  # The points of the far tail have a small μ too, but their density is smooth and slight.
_RANGE, _SHORTEST_RANGE = 6.5, 5.8  # The switch ends after 6.5 spacings, but never before 5.8 bohr.
_FITTED_EXPONENTS = (0.008, 1.0)  # In inverse squared spacings.
_WIDE_EXPONENT = 0.025  # Up to this, the fit starts from the Gaussians of the whole kernel.
# μ in squared spacings, and ω: cores with each other, and with valence points.
_TYPICAL_CORES = np.array([[1.0, 3.0, 9.0], [60.0, 12.0, 3.0]])
_TYPICAL_PARTNERS = np.array([[3.0, 12.0, 24.0], [12.0, 2.0, 0.5]])


def switch_range(spacing: float) -> float:
    """In bohr. A small b makes the mesh finer, but not the near field shorter: its cores need the accuracy."""
    return max(_RANGE * spacing, _SHORTEST_RANGE)


class CoreSplit:
    """The exponents are exp(m · step) for any integer m."""

    def __init__(self, spacing: float, step: float, switch_range: float) -> None:
        self._spacing, self._step, self._range = spacing, step, switch_range
        radii = spacing * np.concatenate([np.arange(0.2, 10.0, 0.4), np.arange(10.4, 36.0, 0.8)])
        self._weights = radii * np.sqrt(np.gradient(radii))
        self.squares = radii**2
        """The squared distances at which the fit looks."""
        low, high = (np.log(limit / spacing**2) / step for limit in _FITTED_EXPONENTS)
        self.fitted = range(int(np.ceil(low)), int(np.floor(high)) + 1)
        self.last_wide = int(np.floor(np.log(_WIDE_EXPONENT / spacing**2) / step))
        self.fit: Floats = np.linalg.pinv(self._least_squares(self.fitted))[:, : len(radii)] * self._weights
        """Turns values at the `squares` into the coefficients of the `fitted` Gaussians."""
        self.switch, self.far_share = self._best_switch()

    def _least_squares(self, numbers: range) -> Floats:
        """The matrix of a fit over space, in which each Gaussian also pays for the error of the mesh."""
        exponents = np.exp(self._step * np.array(numbers))
        gaussians = self._weights[:, None] * np.exp(-np.outer(self.squares, exponents))
        errors = mesh_error(exponents * self._spacing**2) + 1e-6
        return np.vstack([gaussians, np.diag(errors * np.linalg.norm(gaussians, axis=0))])

    def _best_switch(self) -> tuple[Switch, Floats]:
        """The switch, and 1 − w at the `squares`. What the Gaussians cannot fit is linear in its coefficients."""
        squared_reach = self._range**2
        powers = np.maximum(1.0 - self.squares / squared_reach, 0.0)[:, None] ** np.array(SWITCH_POWERS)
        system = self._least_squares(range(self.fitted.start - 12, self.fitted.stop))
        unfitted = np.linalg.qr(system, mode="complete")[0][: len(self.squares), system.shape[1] :].T * self._weights
        in_bohr = np.array([[self._spacing**2], [1.0]])
        pairs = *(in_bohr * _TYPICAL_CORES), *(in_bohr * _TYPICAL_PARTNERS)
        kernels = np.array([pair_kernel(s, *pairs).ravel() for s in self.squares]).T
        matrix = np.vstack([unfitted @ (kernel[:, None] * powers) for kernel in kernels])
        coefficients = np.linalg.lstsq(matrix, (kernels @ unfitted.T).ravel(), rcond=None)[0]
        return Switch(squared_reach, tuple(coefficients.tolist())), 1.0 - powers @ coefficients
