"""The separable kernels in a cell: four transforms each way, and a closed form between them."""

import math

import numpy as np
from scipy import fft

from ...._support.arrays import Floats
from ...._support.jit import compiled
from ...._support.threads import ThreadPool
from ...model.kernels import COUPLINGS
from ...model.transforms import separable_transforms
from ..interface import Sources
from .lattice import Lattice
from .spreading import Spreading

_LONGEST_STEP = 0.25  # In √β. The transform of u₂ has then fallen to 7e-4 at the edge of the mesh's waves.
_LAST_WAVE = 45.0  # G√β at which it has fallen to rounding.
_DOUBLES_PER_POINT = 16


class ClosedFormSum:
    def __init__(self, beta: float, lattice: Lattice, pool: ThreadPool, spreading: Spreading | None) -> None:
        if lattice.step > _LONGEST_STEP * math.sqrt(beta) * (1.0 + 1e-9):
            raise lattice.too_coarse(_LONGEST_STEP * math.sqrt(beta))
        self.bytes_needed = lattice.require_memory(_DOUBLES_PER_POINT)
        self._beta, self._lattice, self._pool, self._spreading = beta, lattice, pool, spreading
        self.kernel_strain = np.zeros((3, 3))

    def potentials(self, sources: Sources) -> Floats:
        lattice, transform = self._lattice, {"axes": (1, 2, 3), "norm": "forward", "workers": self._pool.size}
        if spreading := self._spreading:
            charges = (sources.fields * sources.weights).T * (lattice.size / lattice.volume)
            fields = np.ascontiguousarray(np.moveaxis(spreading.to_mesh(charges), 3, 0))
            spectra = fft.rfftn(fields, **transform) * spreading.deconvolution
        else:
            spectra = fft.rfftn(sources.fields.reshape(4, *lattice.shape), **transform)
        strains = self._pool.over_ranges(
            lambda start, stop: _convolve(start, stop, self._beta, lattice.waves, lattice.counts, spectra),
            lattice.shape[0],
            longest=8,
        )
        self.kernel_strain = lattice.volume * np.sum(strains, axis=0)
        if spreading:
            spectra *= spreading.deconvolution
        potentials: Floats = fft.irfftn(spectra, lattice.shape, overwrite_x=True, **transform)
        if spreading:
            return np.ascontiguousarray(spreading.from_mesh(np.moveaxis(potentials, 0, 3)).T)
        return potentials.reshape(4, -1)


@compiled
def _convolve(
    start: int, stop: int, beta: float, waves: tuple[Floats, ...], counts: tuple[Floats, ...], spectra: Floats
) -> Floats:
    """Turn some planes of the fields' spectra into the potentials'. Return their part of the strain, per volume.

    P_i(G) = 2 β^(−3/2) Σ_nj û_n(G√β) COUPLINGS[n, i, j] q_j(G), where `spectra` is (field, n₁, n₂, n₃/2 + 1). `waves`
    and `counts` are the lattice's. The strain is −Σ_G (∂E(G)/∂|G|) G ⊗ G/|G|, (3, 3).
    """
    strain, wave, fields = np.zeros((3, 3)), np.empty(3), np.empty(4, dtype=spectra.dtype)
    for i, j, k in np.ndindex(stop - start, spectra.shape[2], spectra.shape[3]):
        plane = start + i
        for axis in range(3):
            wave[axis] = waves[0][plane, axis] + waves[1][j, axis] + waves[2][k, axis]
        x = math.sqrt(beta * (wave[0] ** 2 + wave[1] ** 2 + wave[2] ** 2))
        count = counts[0][plane] * counts[1][j] * counts[2][k]
        for row in range(4):
            fields[row], spectra[row, plane, j, k] = spectra[row, plane, j, k], 0.0
        if count == 0.0 or x > _LAST_WAVE:
            continue
        values, slopes = separable_transforms(x)
        by_square = 0.0  # Twice the derivative of this wave's energy in G².
        for row in range(4):
            potential = pull = 0.0j
            for n in range(3):
                for column in range(4):
                    if COUPLINGS[n, row, column]:
                        potential += values[n] * COUPLINGS[n, row, column] * fields[column]
                        pull += slopes[n] * COUPLINGS[n, row, column] * fields[column]
            spectra[row, plane, j, k] = 2.0 / (beta * math.sqrt(beta)) * potential
            by_square += (pull * fields[row].conjugate()).real / math.sqrt(beta)
        for first in range(3):
            for second in range(3):
                strain[first, second] -= count * by_square * wave[first] * wave[second]
    return strain
