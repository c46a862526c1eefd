"""The vv10, rvv10 and equal_omega kernels in a cell: one transform each way for each of their channels.

The channels go through real space a few at a time. Their spectra are kept together, in the order of the length of the
wave vector, so that each piece of the kernel's spline is applied as one matrix product.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.optimize import brentq

from ...._support.arrays import Floats, Ints
from ...._support.jit import compiled
from ...._support.simd import SHORT_VECTOR
from ...._support.threads import ThreadPool
from ...model.parameters import Parameters
from ..interface import Sources
from ..multilevel.channels import LN_MU, STEP, add_potentials, fill_charges
from .lattice import LARGEST_LOSS, Lattice, loss
from .spectrum import spectrum
from .spreading import Spreading

_POINTS_PER_TASK, _WAVES_PER_TASK = 16384, 512
_DOUBLES_PER_POINT = 20 + 4 * SHORT_VECTOR  # Beside one for each channel.
_NEGLIGIBLE = 1e-8  # In Eh.


class TabulatedSum:
    def __init__(
        self, parameters: Parameters, lattice: Lattice, tolerance: float, pool: ThreadPool, spreading: Spreading | None
    ) -> None:
        self._lattice, self._pool, self._spreading = lattice, pool, spreading
        self._spectrum = spectrum(parameters.kernel, parameters.b, parameters.c, tolerance)
        self.bytes_needed = lattice.require_memory(_DOUBLES_PER_POINT + self._spectrum.cubics.shape[1])
        self._order, self._edges = _sorted_waves(lattice.waves, lattice.counts, self._spectrum.knots)
        self.kernel_strain = np.zeros((3, 3))

    def potentials(self, sources: Sources) -> Floats:
        lattice, batches, order = self._lattice, self._spectrum.channels, self._order
        self._require_resolved(sources)
        members = np.flatnonzero(sources.fields[0])
        transform = {"axes": (0, 1, 2), "workers": self._pool.size}
        spectra = np.empty((len(order), 2, len(batches), SHORT_VECTOR))  # Real and imaginary parts.
        charges, spreading = self._pool.zeros(len(sources.rho), SHORT_VECTOR), self._spreading
        for index, batch in enumerate(batches):
            self._in_pieces(_charges_of_points, len(members), batch.table, sources, members, charges)
            if spreading:
                waves = fft.rfftn(spreading.to_mesh(charges), **transform)
                waves *= spreading.deconvolution[..., None]
            else:
                waves = fft.rfftn(charges.reshape(*lattice.shape, SHORT_VECTOR), **transform)
            self._in_pieces(_pack, len(order), order, waves.reshape(-1, SHORT_VECTOR), index, spectra)
        del charges
        self._convolve(spectra.reshape(len(order), 2, -1))
        out = self._pool.zeros(*sources.fields.shape)
        for index, batch in enumerate(batches):
            waves.fill(0.0)
            self._in_pieces(_unpack, len(order), order, spectra, index, waves.reshape(-1, SHORT_VECTOR))
            if spreading:
                waves *= spreading.deconvolution[..., None]
            potentials = fft.irfftn(waves, lattice.shape, norm="forward", overwrite_x=True, **transform)
            flat = spreading.from_mesh(potentials) if spreading else potentials.reshape(-1, SHORT_VECTOR)
            self._in_pieces(_potentials_of_fields, len(members), batch.table, sources.fields, members, flat, out)
        return out

    def _convolve(self, spectra: Floats) -> None:
        """Turn the charges' spectra, (wave, real or imaginary, channel), into the potentials'."""
        lattice, (_, knots, cubics) = self._lattice, self._spectrum
        tasks = [
            (piece, slice(start, min(start + _WAVES_PER_TASK, last)))
            for piece, (first, last) in enumerate(pairwise(self._edges))
            for start in range(first, last, _WAVES_PER_TASK)
        ]

        def apply(task: tuple[int, slice]) -> Floats:
            piece, part = task
            waves = _waves_at(self._order[part], lattice.waves, lattice.counts)
            return _apply_cubic(cubics[piece], knots[piece], waves, 1.0 / lattice.volume, spectra[part])

        self.kernel_strain = np.sum(self._pool.map(apply, tasks), axis=0)

    def _require_resolved(self, sources: Sources) -> None:
        """The width of these kernels follows the density, so each point counts by its own share of E6."""
        count = len(sources.rho)
        stride = 1 + count // 50_000
        stride += next(more for more in range(count) if np.gcd(stride + more, count) == 1)
        fields = sources.fields[:, ::stride]
        charge, kappa, omega = fields[:, fields[0] > 0.0]
        mu = kappa / omega
        energies = stride * np.abs(sources.weights[::stride][fields[0] > 0.0]) * charge**2 / (kappa * omega) ** 1.5
        allowed = LARGEST_LOSS * energies.sum() + _NEGLIGIBLE
        if energies @ loss(self._lattice.step, mu) > allowed:
            step = brentq(lambda step: energies @ loss(step, mu) - allowed, 1e-12, self._lattice.step)
            raise self._lattice.too_coarse(step)
        outside = (np.log(mu) < LN_MU[0] + 2 * STEP) | (np.log(mu) > LN_MU[1] - 4 * STEP)
        if energies @ outside > 1e-3 * allowed + _NEGLIGIBLE:
            raise ValueError(
                f"The kernel's width √μ runs from {np.sqrt(mu.min()):.2g} to {np.sqrt(mu.max()):.2g} bohr, and it is "
                "tabulated from 0.2 to 100. Check b and C, and that the density is in atomic units."
            )

    def _in_pieces(self, kernel: Callable[..., None], count: int, *arguments: object) -> None:
        self._pool.over_ranges(lambda start, stop: kernel(start, stop, *arguments), count, _POINTS_PER_TASK)


@compiled
def _waves_at(indices: Ints, waves: tuple[Floats, ...], counts: tuple[Floats, ...]) -> Floats:
    """For each flat index into a real transform: the wave vector, its length, and how many waves it stands for.

    The result is (index, 5). `waves` and `counts` are the lattice's.
    """
    out = np.empty((len(indices), 5))
    for row, index in enumerate(indices):
        line, k = divmod(index, len(waves[2]))
        i, j = divmod(line, len(waves[1]))
        for axis in range(3):
            out[row, axis] = waves[0][i, axis] + waves[1][j, axis] + waves[2][k, axis]
        out[row, 3] = np.sqrt(out[row, 0] ** 2 + out[row, 1] ** 2 + out[row, 2] ** 2)
        out[row, 4] = counts[0][i] * counts[1][j] * counts[2][k]
    return out


def _sorted_waves(waves: tuple[Floats, ...], counts: tuple[Floats, ...], knots: Floats) -> tuple[Ints, Ints]:
    """The flat indices of the waves that count, piece by piece of the spline, and where each piece starts."""
    found = _waves_at(np.arange(len(waves[0]) * len(waves[1]) * len(waves[2])), waves, counts)
    pieces = (np.searchsorted(knots, found[:, 3], side="right") - 1).astype(np.int16)
    pieces[found[:, 4] == 0.0] = len(knots) - 1
    edges = np.concatenate([[0], np.cumsum(np.bincount(pieces, minlength=len(knots))[:-1])])
    return np.argsort(pieces, kind="stable")[: edges[-1]], edges


@compiled
def _charges_of_points(start: int, stop: int, table: Floats, sources: Sources, members: Ints, out: Floats) -> None:
    """out[k, c] = weight_k η_k f_c(μ_k, ω_k) for some of the `members` k. `table` has the channels f, and `out` is
    (point, channel).
    """
    charges = np.empty((stop - start, SHORT_VECTOR))
    fill_charges(table, sources, members[start:stop], charges)
    for p in range(stop - start):
        for channel in range(SHORT_VECTOR):
            out[members[start + p], channel] = charges[p, channel]


@compiled
def _potentials_of_fields(
    start: int, stop: int, table: Floats, fields: Floats, members: Ints, values: Floats, out: Floats
) -> None:
    """out[i, k] += Σ_c values[k, c] ∂(η f_c)/∂field_i at some of the `members` k. `values` is (point, channel), and
    `fields` and `out` are (field, point).
    """
    potentials = np.empty((stop - start, SHORT_VECTOR))
    for p in range(stop - start):
        for channel in range(SHORT_VECTOR):
            potentials[p, channel] = values[members[start + p], channel]
    add_potentials(table, fields, members[start:stop], potentials, out)


@compiled
def _pack(start: int, stop: int, order: Ints, waves: Floats, batch: int, out: Floats) -> None:
    """out[r, :, batch] = Re and Im of waves[order[r]]: from (wave, channel) to (sorted wave, 2, batch, channel)."""
    for row in range(start, stop):
        for channel in range(SHORT_VECTOR):
            value = waves[order[row], channel]
            out[row, 0, batch, channel], out[row, 1, batch, channel] = value.real, value.imag


@compiled
def _unpack(start: int, stop: int, order: Ints, spectra: Floats, batch: int, out: Floats) -> None:
    """The inverse of _pack(): from (sorted wave, 2, batch, channel) to complex (wave, channel)."""
    for row in range(start, stop):
        for channel in range(SHORT_VECTOR):
            out[order[row], channel] = complex(spectra[row, 0, batch, channel], spectra[row, 1, batch, channel])


@compiled
def _apply_cubic(cubic: Floats, knot: float, waves: Floats, scale: float, spectra: Floats) -> Floats:
    """Multiply some spectra by twice the kernel and the scale. Return their part of the strain.

    f(G) ← 2 scale C(G) f(G), with C = Σ_p (|G| − knot)^(3 − p) cubic[:, p, :]. `spectra` is (wave, 2, channel), and
    `waves` comes from _waves_at(). The strain is −scale Σ_G f† C′ f G ⊗ G/|G|, (3, 3).
    """
    width, strain = len(cubic), np.zeros((3, 3))
    products = np.dot(spectra.reshape(-1, width), cubic.reshape(width, -1)).reshape(len(spectra), 2, 4, width)
    for row in range(len(spectra)):
        length, by_length = waves[row, 3], 0.0
        t = length - knot
        for part in range(2):
            own, terms = spectra[row, part], products[row, part]
            for i in range(width):
                by_length += own[i] * ((3.0 * t * terms[0, i] + 2.0 * terms[1, i]) * t + terms[2, i])
                own[i] = 2.0 * scale * (((t * terms[0, i] + terms[1, i]) * t + terms[2, i]) * t + terms[3, i])
        for first in range(3 if length > 0.0 else 0):
            for second in range(3):
                strain[first, second] -= (
                    scale * waves[row, 4] * by_length * waves[row, first] * waves[row, second] / length
                )
    return strain
