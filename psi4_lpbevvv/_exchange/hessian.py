"""What fitted Coulomb and exchange give to a nuclear Hessian, beyond the second derivatives of the integrals.

The symbols are those of fitted.py and gradient.py. For each tensor z, which is T or R, and its partner z', which is the
other one or else itself, and with a superscript for the derivative in a direction at fixed orbitals,

    K C = c Σ_z Σ_j z_μj M⁻¹ z'_ji        c = α for one tensor, and ½ for two

A fit y = M⁻¹z changes by F aˣ, where aˣ = Fᵀ(zˣ − Mˣ y). That adds −n c Σ_z Σ_ij aˣ_ij · a'ʸ_ij to the Hessian, and
Coulomb's fit adds aˣ · aʸ. Eigenvectors that the metric has dropped stay dropped, as they are at this geometry.

Orbitals are (spin, function, orbital). Their changes, and an operator times them, have the direction before.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from .._support.arrays import Floats
from .direct import DirectIntegrals
from .fitted import DOUBLE, TensorLayout
from .metric import COULOMB
from .moving_shells import MovingShell, over_shells, slopes_of_charges
from .product import WIDTH, from_panels
from .slopes import add_slopes
from .three_centre import FittingSide

_PAIRS_AT_ONCE, _OF_PASS = 1000, 0.25  # Of orbitals, in one pass over the integrals, and their share of the memory.


def least_bytes(layout: TensorLayout, occupied: Floats, threads: int) -> int:
    """Beside the integrals, for explicit(). It leaves room for response() to compute its blocks again at each use."""
    (_, size, orbitals), fitting, directions = occupied.shape, layout.fitting.size, layout.basis.centres.size
    tensors, widest = len(layout.exchange.operators), layout.basis.width(layout.basis.highest_l)
    of_task = 3 * tensors * widest * size * fitting + directions * occupied.size
    moving = 0
    if layout.exchange.exists:
        moving = tensors * (3 * size + 4 * orbitals) * orbitals * fitting
        of_task = max(of_task, (tensors + 1) * directions * orbitals * fitting, 3 * orbitals * size**2)
    return _kept_bytes(layout, occupied) + DOUBLE * (moving + 6 * fitting**2 + threads * of_task)


def _kept_bytes(layout: TensorLayout, occupied: Floats) -> int:
    return DOUBLE * (len(layout.exchange.operators) * occupied.size + layout.fitting.size) * layout.fitting.size


class FittedDerivatives:
    """For some occupied orbitals, within `memory` bytes beside the integrals."""

    def __init__(self, integrals: DirectIntegrals, occupied: Floats, memory: float) -> None:
        layout, self._integrals, self._occupied, self._pool = integrals.layout, integrals, occupied, integrals.pool
        self._layout, self._metric, self._side = layout, integrals.metric, FittingSide.of(layout.fitting)
        self._factor, self._occupation = integrals.metric.factor, 2.0 / len(occupied)
        self._scale = 0.5 if layout.exchange.beta else layout.exchange.alpha
        atoms = np.arange(len(layout.basis.centres) + 1)
        self._functions_of, self._fitting_of = (
            [slice(*ends) for ends in pairwise(np.searchsorted(basis.function_atoms, atoms))]
            for basis in (layout.basis, layout.fitting)
        )
        self._halves = self._half_transformed()
        (spins, size, orbitals), self._blocks = occupied.shape, dict[tuple[int, int], Floats]()
        spare = (memory - _kept_bytes(layout, occupied)) / DOUBLE - 3 * self._pool.size * orbitals * size**2
        of_pair = layout.pairs.rows + 4 * layout.fitting.size  # Of orbitals, while its block is made.
        self._pairs_at_once = max(orbitals, min(_PAIRS_AT_ONCE, _OF_PASS * spare / of_pair))
        self._kept_pairs = (spare - self._pairs_at_once * of_pair) / (spins * size**2)  # For each spin.

    def explicit(self) -> tuple[Floats, Floats]:
        """The derivatives of J − K times the orbitals, and the share of the fits in the Hessian."""
        of_metric = np.zeros((1, 3, self._layout.fitting.size, self._layout.fitting.size))
        add_slopes(self._metric.pairs, self._side, COULOMB, np.arange(of_metric.shape[2]), of_metric)
        slopes, hessian = self._of_coulomb(of_metric[0])
        for spin in range(len(self._occupied) if self._layout.exchange.exists else 0):
            of_exchange, products = self._of_exchange(spin, of_metric[0])
            slopes[:, spin] -= self._scale * of_exchange
            hessian -= self._occupation * self._scale * products
        return slopes, hessian

    def response(self, changes: Floats) -> Floats:
        """The change in J − K times the orbitals C, as the density matrices change by n (χ Cᵀ + C χᵀ)."""
        by_orbital = np.ascontiguousarray(changes.swapaxes(2, 3))
        charges = by_orbital.reshape(len(changes), -1) @ self._halves[0].reshape(self._occupied.size, -1)
        out = self._coulomb_of(2.0 * self._occupation * charges)
        if not self._layout.exchange.exists:
            return out
        totals, size = np.zeros((self._pool.size, *by_orbital.shape)), by_orbital.shape[3]

        def work(spin: int, packed: dict[int, Floats | None], thread: int) -> None:
            total = totals[thread]
            for i, own in list(packed.items())[thread :: self._pool.size]:
                block = self._blocks[spin, i] if own is None else self._block(own, spin, i)
                total[:, spin, i] += by_orbital[:, spin, : i + 1].reshape(len(total), -1) @ block.T
                total[:, spin, :i] += (by_orbital[:, spin, i] @ block[:, : i * size]).reshape(len(total), i, size)

        for spin in range(len(self._occupied)):
            for packed in self._in_passes(spin):
                self._pool.map(partial(work, spin, packed), range(self._pool.size))
        return out - self._scale * totals.sum(axis=0).swapaxes(2, 3)  # type: ignore[no-any-return]

    def _in_passes(self, spin: int) -> Iterator[dict[int, Floats | None]]:
        """(μν|ij) as (j, row), for each orbital i. Those whose blocks are kept come first, with None."""
        count = self._occupied.shape[2]
        missing = [i for i in range(count) if (spin, i) not in self._blocks]
        yield dict.fromkeys(i for i in range(count) if i not in missing)
        while missing:
            ends = np.cumsum(np.add(missing, 1))
            taken = np.count_nonzero(ends <= self._pairs_at_once)
            own, missing = missing[:taken], missing[taken:]
            yield dict(zip(own, np.split(self._packed(spin, own), ends[: taken - 1]), strict=True))

    def _packed(self, spin: int, orbitals: list[int]) -> Floats:
        """Σ_z z_μν · y'_ij, (pair, row), for some orbitals i and all j ≤ i."""
        (alpha, beta, _), integrals = self._layout.exchange, self._integrals

        def fits_of(i: int) -> Floats:
            return integrals.by_column((self._occupied[spin, :, : i + 1].T @ self._halves[:, spin, i]) @ self._factor.T)

        fits = np.concatenate(self._pool.map(fits_of, orbitals), axis=1)
        out = self._pool.zeros(fits.shape[1], self._layout.pairs.rows)
        for tensor, vectors in enumerate([fits[1] + alpha * fits[0], beta * fits[0]] if beta else fits):
            integrals.batches.add_products(tensor, vectors, out, self._pool)
        return out

    def _block(self, packed: Floats, spin: int, i: int) -> Floats:
        """(μν|ij) + (μj|νi) for the orbitals j ≤ i, as (μ, j × ν)."""
        first, second, size = self._integrals.first, self._integrals.second, self._occupied.shape[1]
        out, halves = np.zeros((i + 1, size, size)), self._halves[:, spin]
        out[:, first, second] = out[:, second, first] = packed
        for half, partner in zip(halves, halves[::-1], strict=True):
            out += (half[: i + 1].reshape(-1, half.shape[2]) @ partner[i].T).reshape(out.shape)
        block = out.swapaxes(0, 1).reshape(size, -1)
        if (i + 1) * (i + 2) // 2 <= self._kept_pairs:
            self._blocks[spin, i] = block
        return block

    def _coulomb_of(self, charges: Floats) -> Floats:
        """J times the orbitals, for some Fᵀ(D·T)."""
        spins, size, orbitals = self._occupied.shape
        products = charges @ self._halves[0].reshape(self._occupied.size, -1).T
        return products.reshape(len(charges), spins, orbitals, size).swapaxes(2, 3).copy()

    def _of_coulomb(self, of_metric: Floats) -> tuple[Floats, Floats]:
        layout, occupied = self._layout, self._occupied
        fit = self._factor @ np.tensordot(self._occupation * occupied.swapaxes(1, 2), self._halves[0], 3)
        on_atoms = np.eye(len(layout.basis.centres))[layout.fitting.function_atoms]
        potentials, slopes = slopes_of_charges(layout.pairs, self._side, on_atoms, fit, occupied, self._pool)
        by_metric = on_atoms.T[:, None] * (of_metric @ fit) + ((fit * on_atoms.T) @ of_metric).swapaxes(0, 1)
        a = (potentials - by_metric.reshape(potentials.shape)) @ self._factor
        return slopes + self._coulomb_of(a), a @ a.T

    def _of_exchange(self, spin: int, of_metric: Floats) -> tuple[Floats, Floats]:
        """The derivatives of K C / c, (direction, function, orbital), and Σ_z Σ_ij aˣ_ij · a'ʸ_ij."""
        orbitals, halves, factor, pool = self._occupied[spin], self._halves[:, spin], self._factor, self._pool
        count, kept, atoms = orbitals.shape[1], factor.shape[1], len(self._functions_of)
        fits = (orbitals.T @ halves).reshape(-1, kept) @ factor.T
        fits = fits.reshape(len(halves), count, count, -1)  # y, (tensor, i, j, P)
        slopes, moving = self._with_fixed_fits(orbitals, fits)
        on_fitting = np.empty((len(halves), 3, *fits.shape[1:]))  # zˣ − Mˣy, for each P as its own centre moves.

        def transform(place: tuple[int, ...]) -> None:
            """That, and then Fᵀ on the half-transformed slopes, in their place."""
            own, (tensor, axis) = moving[place], place
            whole = orbitals.T @ own
            by_metric = fits[tensor].reshape(count**2, -1) @ of_metric[axis].T
            on_fitting[place] = -whole - whole.swapaxes(0, 1) - by_metric.reshape(whole.shape)
            for of_orbital in own:
                of_orbital[:, :kept] = of_orbital @ factor

        pool.map(transform, np.ndindex(len(halves), 3))
        moving, metric_times_factor = moving[..., :kept], of_metric @ factor

        def of_orbital(i: int) -> Floats:
            a = np.empty((len(halves), atoms, 3, count, kept))
            for atom, (functions, fitting) in enumerate(zip(self._functions_of, self._fitting_of, strict=True)):
                a[:, atom] = orbitals[functions, i] @ moving[..., functions, :]
                a[:, atom] += orbitals[functions].T @ moving[:, :, i, functions]
                a[:, atom] += on_fitting[:, :, i, :, fitting] @ factor[fitting]
                a[:, atom] -= fits[:, None, i, :, fitting] @ metric_times_factor[:, fitting]
            a = a.reshape(len(halves), 3 * atoms, count, kept)
            for half, partner in zip(halves, a[::-1], strict=True):
                slopes[:, :, i] += (partner.swapaxes(0, 1) @ half.swapaxes(1, 2)).sum(axis=0)
            products = a[0].reshape(3 * atoms, -1) @ a[-1].reshape(3 * atoms, -1).T
            return products + products.T if len(a) == 2 else products

        return slopes, sum(pool.map(of_orbital, range(count)), np.zeros((3 * atoms, 3 * atoms)))

    def _with_fixed_fits(self, orbitals: Floats, fits: Floats) -> tuple[Floats, Floats]:
        """Σ_z Σ_j zˣ_μj · y'_ji, (direction, μ, i), and z_μj's slopes in the centre of μ, (tensor, axis, j, μ, P)."""
        layout, (size, count), atoms = self._layout, orbitals.shape, len(self._functions_of)
        moving = np.empty((len(fits), 3, count, size, layout.fitting.size))

        def work(shells: Iterator[MovingShell]) -> Floats:
            out = np.zeros((atoms, 3, size, count))
            for atom, functions, partners, slopes in shells:
                self._combine(slopes)
                on_own, on_partners = (
                    np.zeros((atoms, 3, slopes.shape[2], count)),
                    np.zeros((atoms, 3, len(partners), count)),
                )
                for tensor, partner in enumerate(fits[::-1]):
                    half = orbitals[partners].T @ slopes[tensor]  # (axis, μ, j, P)
                    moving[tensor, :, :, functions] = half.swapaxes(1, 2)
                    back = (orbitals[functions] @ partner).transpose(1, 2, 0)  # (μ, P, i)
                    for other, fitting in enumerate(self._fitting_of):
                        by_orbital = half[..., fitting].reshape(-1, count, fitting.stop - fitting.start).swapaxes(0, 1)
                        of_other = (by_orbital @ partner[:, :, fitting].swapaxes(1, 2)).sum(axis=0)
                        on_own[other] -= of_other.reshape(on_own.shape[1:])
                        on_partners[other] -= (slopes[tensor, ..., fitting] @ back[:, fitting]).sum(axis=1)
                for found, rows in ((on_own, functions), (on_partners, partners)):
                    found[atom] -= found.sum(axis=0)  # The functions P of each atom have moved, and now the shell does.
                    out[:, :, rows] += found
            return out

        slopes = sum(over_shells(work, layout.pairs, self._side, layout.exchange.operators, self._pool))
        return np.reshape(slopes, (3 * atoms, size, count)), moving

    def _combine(self, integrals: Floats) -> None:
        """R = αT + βW takes the place of W."""
        alpha, beta, _ = self._layout.exchange
        if beta:
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]

    def _half_transformed(self) -> Floats:
        """Fᵀ z_μj, (tensor, spin, j, μ, column of F)."""
        (spins, size, orbitals), tensors = self._occupied.shape, self._layout.tensors
        out = np.empty((tensors, spins, orbitals, size, self._factor.shape[1]))
        factor = self._integrals.right_factor(is_robust=False)

        def fit(halves: Floats, target: Floats, place: tuple[int, ...]) -> None:
            tensor, j = place
            target[place] = factor.after(from_panels(halves[tensor, :, :, j], halves.shape[1] * WIDTH))

        for spin, own in enumerate(self._occupied):
            for part, halves in self._integrals.halves(own, tensors):
                self._pool.map(partial(fit, halves, out[:, spin, part]), np.ndindex(tensors, halves.shape[3]))
        self._integrals.free_halves()
        return out
