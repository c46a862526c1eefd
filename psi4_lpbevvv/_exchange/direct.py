"""Coulomb and exchange without the fitted tensors. The symbols are those of fitted.py.

The metric acts only after the half-transformation, on T_C and R_C, which are far smaller than T and R. Those *halves*
are made for as many orbitals at a time as the memory holds, as (tensor, block, function, orbital, column). An SCF holds
only T_C, and uses each batch of W_C as it comes:

    K = α (T_C F)(T_C F)ᵀ + β sym[(T_C M⁻¹) W_Cᵀ]

An SCF needs only K C for its energy and its error. Then the metric acts between occupied orbitals alone, as in the
occ-RI-K of Manzer, Horn, Mardirossian and Head-Gordon, J. Chem. Phys. 143, 024113 (2015):

    (K C)_μi = Σ_j [α T_μj M⁻¹ T_ji + ½β T_μj M⁻¹ W_ji + ½β W_μj M⁻¹ T_ji]

A *robust* fit needs no W. It takes the fitted densities on both sides, with M_lr for M under erf(ωr)/r:

    K ≈ T_C L Lᵀ T_Cᵀ        L Lᵀ = M⁻¹ (αM + βM_lr) M⁻¹

That is not Psi4's number, but follows its changes closely. Without range separation it is exact.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from .._support.arrays import Floats, aligned
from .._support.progress import progress
from .._support.threads import ThreadPool, serial_blas
from .batches import Batches
from .coulomb import CoulombInPasses
from .fitted import FittedIntegrals, OrbitalPairs, TensorLayout
from .half_transform import Tiles, half_transform
from .product import WIDTH, RightFactor, SumOfProducts, from_panels, mirrored, panel_count
from .room import ROWS_PER_TASK, Room

_FUNCTIONS_PER_TASK = 128
_LEAST_WEIGHT = 1e-6  # It keeps αM + βM_lr positive. So does a multiple of the rounding errors, which M⁻¹ enlarges.


class DirectIntegrals(FittedIntegrals):
    def __init__(self, layout: TensorLayout, room: Room, condition: float, pool: ThreadPool) -> None:
        self.batches, self._most_halves = Batches(layout, room.columns, room.kept_blocks), room.halves
        self._is_function, self.bytes_in_use = self.batches.functions >= 0, room.bytes_needed - room.bytes_of_halves
        self._order, self._room = self.batches.functions[self._is_function], np.empty(0)
        self._factors: dict[bool, list[RightFactor]] = {}
        super().__init__(layout, self.batches.side, self._order, condition, pool)

    def of_spins(self, orbitals: Sequence[Floats]) -> tuple[Floats, Floats]:
        total = 2.0 * np.mean([own @ own.T for own in orbitals], axis=0)
        return self.with_coulomb(total, lambda: np.array([self.exchange(own) for own in orbitals]))

    def of_orbitals(self, left: Floats, rights: Floats | None = None) -> tuple[Floats, Floats]:
        if rights is None:
            return self.with_coulomb(left @ left[None].swapaxes(1, 2), lambda: self.exchange(left)[None])
        return self.with_coulomb(left @ rights.swapaxes(1, 2), lambda: self._of_two_sets(left, rights))

    @serial_blas()
    def with_coulomb(self, densities: Floats, exchange: Callable[[], Floats]) -> tuple[Floats, Floats]:
        """J for one density matrix or a stack of them, and the result of `exchange`, from the same passes over T."""
        factor, packed = self.metric.factor, np.atleast_2d(self._packed(densities))

        def fit(charges: Floats) -> Floats:
            return self.by_column((self._by_function(charges) @ factor) @ factor.T)

        coulomb = CoulombInPasses(self.batches, packed, fit, self.pool)
        self.batches.listener = coulomb.take
        try:
            found = exchange()
        finally:
            self.batches.listener = None
        return self._unpacked(coulomb.finished()).reshape(densities.shape), found

    @serial_blas()
    def exchange(self, orbitals: Floats, is_rough: bool = False) -> Floats:
        """K for the density C Cᵀ. A rough K has the robust fit, in single precision."""
        (alpha, beta, _), out = self.layout.exchange, np.zeros(2 * [len(orbitals)])
        if not self.has_exchange:
            return out
        if is_rough:
            self._factors.clear()  # Their memory is needed.
        factors = [self.right_factor(True, np.float32)] if is_rough else self._both_factors(is_robust=False)
        of_squares = 1.0 if is_rough and beta else alpha  # The robust L has both α and β in it.
        for part, halves in self.halves(orbitals, 1):
            fitted = self._multiplied(halves, factors[:1])
            if of_squares:
                squares = [(fitted[0], fitted[0])]
                out += of_squares * mirrored(
                    self._sum_of_products(squares, np.float32 if is_rough else np.float64, True)
                )
            if beta and not is_rough:
                (fits,) = self._multiplied(halves, factors[1:])
                of_w = ((fits[blocks], own) for blocks, own in self._transformed(1, orbitals[:, part]))
                product = self._sum_of_products(of_w, np.float64, False)
                out += 0.5 * beta * (product + product.T)
        return out

    @serial_blas()
    def exchange_on_occupied(self, orbitals: Floats, is_robust: bool) -> Floats:
        """K C for the density C Cᵀ."""
        (alpha, beta, _), out = self.layout.exchange, np.zeros(orbitals.shape)
        factors, (size, count) = self._both_factors(is_robust), orbitals.shape

        def between_orbitals(halves: Floats, target: Floats) -> None:
            """From z_μj to z_ij."""
            flat, flat_target = halves.reshape(len(halves), size, -1), target.reshape(len(halves), count, -1)
            self.pool.map(lambda block: np.matmul(orbitals.T, flat[block], out=flat_target[block]), range(len(flat)))

        def contracted(halves: Floats, fits: Floats) -> Floats:
            """Σ_jP z_μjP y_ijP"""

            def of_share(blocks: range) -> Floats:
                return sum(halves[n].reshape(size, -1) @ fits[n].reshape(count, -1).T for n in blocks)  # type: ignore[return-value]

            return sum(self.pool.map(of_share, self._shares(len(halves))))  # type: ignore[return-value]

        for part, (halves,) in self.halves(orbitals, 1):
            fits = np.empty((1, len(halves), count, *halves.shape[2:]))
            between_orbitals(halves, fits[0])
            fits = self._multiplied(fits, factors)
            if is_robust or not beta:
                out += (1.0 if beta else alpha) * contracted(halves, fits[0])
                continue
            of_w = np.empty(fits.shape)
            for blocks, own in self._transformed(1, orbitals[:, part]):
                between_orbitals(own, of_w[0, blocks])
                out += 0.5 * beta * contracted(own, fits[0, blocks])
            of_w = self._multiplied(of_w, factors)
            of_w *= 0.5 * beta
            fits *= alpha
            fits += of_w
            out += contracted(halves, fits[0])
        return out

    @serial_blas()
    def _of_two_sets(self, left: Floats, rights: Floats) -> Floats:
        """K for each density C Xᵀ. Only C's halves are kept, and those of X are made block by block:

        Kᵀ = α T_X M⁻¹ T_Cᵀ                                       for a global hybrid
        Kᵀ = ½ T_X M⁻¹ (R_C + α T_C)ᵀ + ½ β W_X M⁻¹ T_Cᵀ          with range separation
        """
        (alpha, beta, _), (trials, size, _) = self.layout.exchange, rights.shape
        out = np.zeros((trials, size, size))
        if not self.has_exchange:
            return out
        factors = self._both_factors(is_robust=False)
        shares = -(-self.pool.size // trials)  # With few trials, several threads take the blocks of each.

        def product(tiles: Tiles, values: Floats, fits: Floats, task: tuple[int, ...]) -> Floats:
            (trial, share), room = task, aligned(1, 1, *fits.shape[1:])
            products, own = SumOfProducts(1, (size, fits[0, 0].size)), tiles.members(trial, trial + 1)
            for block, fit in zip(values[share::shares], fits[share::shares], strict=True):
                products.take_right(fit.reshape(size, -1))
                products.add(self._half_transformed(block[None], own, room)[0, 0])
            return products.matrices()[0].T  # type: ignore[no-any-return]

        for part, halves in self.halves(left, self.layout.tensors):
            fits, tiles = self._multiplied(halves, factors), Tiles.of(rights[:, :, part])
            if beta:
                for block in fits.swapaxes(0, 1):
                    block[1] += alpha * block[0]
                    block[0] *= beta
            for tensor, partners in enumerate(fits[::-1]):
                for blocks, values in self.batches.of(tensor, self.pool):
                    found = self.pool.map(partial(product, tiles, values, partners[blocks]), np.ndindex(trials, shares))
                    for task, matrix in enumerate(found):
                        out[task // shares] += matrix
        return (0.5 if beta else alpha) * out

    @serial_blas()
    def projections(self, density: Floats, pairs: Sequence[OrbitalPairs]) -> Floats:
        self.free_halves()
        (alpha, beta, _), packed = self.layout.exchange, self._packed(density)
        out = np.empty((self.layout.tensors, 1 + sum(len(own.members[0]) for own in pairs), self.layout.fitting.size))

        def project(target: Floats, first: int, values: Floats, block: int) -> None:
            functions = self.batches.functions.reshape(-1, WIDTH)[first + block]
            target[:, functions[functions >= 0]] = self._projected(values[block, None], packed, pairs)[0][
                :, functions >= 0
            ]

        def fit(start: int, stop: int) -> None:
            own, kept = out[:, start:stop].copy(), self.metric.factor.shape[1]
            if beta:
                own[1] = alpha * own[0] + beta * own[1]
            out[:, start:stop, :kept], out[:, start:stop, kept:] = own @ self.metric.factor, own @ self.metric.dropped

        for tensor, target in enumerate(out):
            for blocks, values in self.batches.of(tensor, self.pool):
                self.pool.map(partial(project, target, blocks.start, values), range(len(values)))
        self.pool.over_ranges(fit, out.shape[1], ROWS_PER_TASK)
        out[1:, -1] = out[0, -1]
        return out

    def halves(self, orbitals: Floats, tensors: int) -> Iterator[tuple[slice, Floats]]:
        """T_C, or that and R_C, for each range of the orbitals in turn."""
        (size, count), (alpha, beta, _) = orbitals.shape, self.layout.exchange
        if not self._room.size:
            self._room = aligned(self._most_halves * self.batches.count * size * WIDTH)
        turns = math.ceil(count / (self._most_halves // tensors))

        def combine(of_t: Floats, of_w: Floats, block: int) -> None:
            of_w[block] *= beta
            of_w[block] += alpha * of_t[block]

        for turn in range(turns):
            part = slice(count * turn // turns, count * (turn + 1) // turns)
            shape = tensors, self.batches.count, size, part.stop - part.start, WIDTH
            out = self._room[: math.prod(shape)].reshape(shape)
            for tensor in range(tensors):
                for blocks, own in self._transformed(tensor, orbitals[:, part], out[tensor]):
                    self.pool.map(partial(combine, out[0, blocks], own), range(len(own) if tensor else 0))
            yield part, out

    def _transformed(self, tensor: int, orbitals: Floats, out: Floats | None = None) -> Iterator[tuple[slice, Floats]]:
        """Each batch of T_C or W_C, with the range of its blocks. Without an `out` for all, the next overwrites it."""
        tiles, edges = Tiles.of(orbitals[None]), [*range(0, len(orbitals), _FUNCTIONS_PER_TASK), len(orbitals)]
        room = aligned(self.batches.widest if out is None else 0, *orbitals.shape, WIDTH)

        def transform(values: Floats, target: Floats, task: tuple[int, ...]) -> None:
            block, first, last = task[0], edges[task[1]], edges[task[1] + 1]
            half_transform(values[block, None], self._neighbours, tiles, first, last, target[block, None, None])

        for blocks, values in self.batches.of(tensor, self.pool):
            target = room[: len(values)] if out is None else out[blocks]
            self.pool.map(partial(transform, values, target), np.ndindex(len(values), len(edges) - 1))
            yield blocks, target

    def _sum_of_products(self, pairs: Iterable[tuple[Floats, Floats]], precision: Any, is_symmetric: bool) -> Floats:
        """Σ X Yᵀ over the blocks of some pairs of halves. Of a symmetric sum, only the lower triangle is right."""
        sums: dict[int, SumOfProducts] = {}

        def add(left: Floats, right: Floats, blocks: range) -> None:
            size = left.shape[1]
            if blocks.start not in sums:
                sums[blocks.start] = SumOfProducts(1, (size, left[0, 0].size), precision)
            for block in blocks:
                sums[blocks.start].take_right(right[block].reshape(size, -1))
                sums[blocks.start].add(left[block].reshape(size, -1), lower_triangle=is_symmetric)

        for left, right in pairs:
            self.pool.map(partial(add, left, right), self._shares(len(left)))
        return sum(sums[thread].matrices()[0] for thread in sorted(sums))  # type: ignore[return-value]

    def free_halves(self) -> None:
        self._factors.clear()
        self._room = np.empty(0)

    def by_column(self, values: Floats) -> Floats:
        """From the fitting functions to the columns of the batches, on the last axis."""
        return np.where(self._is_function, values[..., self.batches.functions], 0.0)

    def _by_function(self, values: Floats) -> Floats:
        return values[..., self._is_function][..., np.argsort(self._order)]

    @cached_property
    def _robust_factor(self) -> Floats:
        """L = F √(α + β Fᵀ M_lr F), with Cholesky's root, so that it is triangular in the same order as F."""
        (alpha, beta, omega), factor = self.layout.exchange, self.metric.factor
        long_range, weights = self.metric.matrix(omega**-2, self.pool), np.empty(2 * factor.shape[1:])

        def weigh(start: int, stop: int) -> None:
            weights[start:stop] = beta * (factor[:, start:stop].T @ long_range) @ factor

        self.pool.over_ranges(weigh, len(weights), ROWS_PER_TASK)
        rounding = np.linalg.norm(weights - weights.T)
        weights[np.diag_indices(len(weights))] += alpha + _LEAST_WEIGHT + 10.0 * rounding
        root = RightFactor(cholesky(weights.T, lower=True, overwrite_a=True, check_finite=False))
        return np.vstack(self.pool.over_ranges(lambda a, b: root.after(factor[a:b]), len(factor), ROWS_PER_TASK))

    def _factor(self, is_robust: bool) -> Floats:
        return self._robust_factor if is_robust and self.layout.exchange.beta else self.metric.factor

    def right_factor(self, is_robust: bool, precision: Any = np.float64) -> RightFactor:
        """F or L, with a row for each column of the batches."""
        return RightFactor(self._factor(is_robust), precision, rows=self.batches.functions)

    def _both_factors(self, is_robust: bool) -> list[RightFactor]:
        """F and Fᵀ, or L and Lᵀ. The latest two are kept."""
        if is_robust not in self._factors:
            self._factors.clear()
            transpose = RightFactor(self._factor(is_robust).T, columns=self.batches.functions)
            self._factors[is_robust] = [self.right_factor(is_robust), transpose]
        return self._factors[is_robust]

    def _multiplied(self, halves: Floats, factors: Sequence[RightFactor]) -> Floats:
        """Halves times some matrices in turn, in their place. The blocks that are left over are cut off."""
        rows, blocks = halves.reshape(*halves.shape[:2], -1, WIDTH), panel_count(factors[-1].columns)

        def multiply(own: Floats, advance: Any, start: int, stop: int) -> None:
            left = from_panels(own[:, start:stop], factors[0].rows)
            for factor in factors[:-1]:
                left = factor.after(left)
            panels = factors[-1].in_panels(left)
            for k in range(share := panels.shape[2] // WIDTH):  # A panel in single precision is two blocks.
                target = own[k:blocks:share, start:stop]
                target[:] = panels[: len(target), :, k * WIDTH : (k + 1) * WIDTH]
            advance((stop - start) / (len(rows) * own.shape[1]))

        with progress("fitting") as advance:
            for own in rows:
                self.pool.over_ranges(partial(multiply, own, advance), own.shape[1], ROWS_PER_TASK)
        return halves[:, :blocks]
