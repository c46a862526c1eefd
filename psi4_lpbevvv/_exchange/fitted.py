"""Coulomb and exchange matrices from density fitting, by Psi4's formula, and what the two ways to them share.

With T = (μν|P), M = (P|Q), and W for T with the operator erf(ωr)/r, the Coulomb matrix comes from T M⁻¹ T. All of the
exchange comes from the symmetric part of T M⁻¹ R, with R = αT + βW. With M⁻¹ = F Fᵀ, the *fitted* tensors are A = T F
and B = R F. A global hybrid needs only A. stored.py keeps them, and direct.py does without them.

A tensor has one triangle of μν as its *rows*. A *block* of it has only WIDTH columns, since each row is read twice and
must stay in the cache until then. A subscript names orbitals on one side: A_C[μ, iP] = Σ_ν A[μν, P] C[ν, i].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints, aligned
from .._support.threads import ThreadPool
from .half_transform import Neighbours, Tiles, half_transform
from .metric import Metric
from .pairs import overlapping_pairs
from .three_centre import FittingSide

DOUBLE = 8  # Bytes.
_NUMBERS_PER_ROW = 10  # In the lists of pairs and of neighbours.
_METRICS_KEPT, _METRICS_TO_DIAGONALISE = 2, 4  # Arrays of the size of M.


class Exchange(NamedTuple):
    """A functional's shares of full-range and of long-range exact exchange, and its range separation."""

    alpha: float
    beta: float
    omega: float

    @property
    def exists(self) -> bool:
        return bool(self.alpha or self.beta)

    @property
    def operators(self) -> Floats:
        """1/ω² for the operator of each tensor."""
        return np.array([0.0, self.omega**-2] if self.beta else [0.0])


class TensorLayout:
    """The sizes of the tensors. `orbitals` bounds the occupied ones of a spin."""

    def __init__(self, basis: Basis, fitting: Basis, exchange: Exchange, threshold: float, orbitals: int) -> None:
        self.basis, self.fitting, self.exchange = basis, fitting, exchange
        self.pairs, self.tensors = overlapping_pairs(basis, threshold), len(exchange.operators)
        self.orbitals = orbitals if exchange.exists else 0
        self.bytes_kept = DOUBLE * (_METRICS_KEPT * fitting.size**2 + _NUMBERS_PER_ROW * self.pairs.rows)
        self.bytes_for_metric = DOUBLE * _METRICS_TO_DIAGONALISE * fitting.size**2


class OrbitalPairs(NamedTuple):
    """The pairs i ≥ j of some `orbitals`, (function, orbital), with i from `start` on."""

    orbitals: Floats
    start: int = 0

    @property
    def members(self) -> tuple[Ints, Ints]:
        i, j = np.tril_indices(self.orbitals.shape[1])
        return i[i >= self.start], j[i >= self.start]


class FittedIntegrals:
    """The integrals of one molecule. Eigenvalues of M below `condition` times the largest are dropped."""

    keeps_symmetry = True
    bytes_in_use: int
    """What it keeps between builds, and takes for projections()."""

    def __init__(
        self, layout: TensorLayout, side: FittingSide, order: Ints, condition: float, pool: ThreadPool
    ) -> None:
        """F is triangular in some `order` of the fitting functions."""
        self.layout, self.side, self.pool, self.has_exchange = layout, side, pool, layout.exchange.exists
        self.metric = Metric(layout.fitting, side, order, condition, pool)
        self.first, self.second, self.multiplicities = layout.pairs.functions()
        self._neighbours = Neighbours.of(layout.basis.size, self.first, self.second, self.multiplicities > 1.0)

    def of_orbitals(self, left: Floats, rights: Floats | None = None) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, function, function), for the densities left · rightᵀ.

        `left` is (function, orbital) and `rights` is (trial, function, orbital). By default the one right is `left`.
        """
        raise NotImplementedError

    def of_spins(self, orbitals: Sequence[Floats]) -> tuple[Floats, Floats]:
        """J of the total density, and K of each spin, for the occupied orbitals of one spin or of both."""
        coulomb, exchange = (np.concatenate(parts) for parts in zip(*map(self.of_orbitals, orbitals), strict=True))
        return 2.0 * coulomb.mean(axis=0), exchange

    def projections(self, density: Floats, pairs: Sequence[OrbitalPairs]) -> Floats:
        """The fitted tensors between some pairs of orbitals, and last the product of A with a density matrix.

        The result is (tensor, term, column). Its columns are those of F, and then the dropped eigenvectors.
        """
        raise NotImplementedError

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """J and K, (trial, spin, function, function), for the changes of the occupied orbitals in a response.

        `occupied` is (function, spin, orbital), and `changes` is (function, trial, spin, orbital).
        """
        found = [self.of_orbitals(occupied[:, s], changes[:, :, s].swapaxes(0, 1)) for s in range(occupied.shape[1])]
        coulomb, exchange = (np.stack(matrices, axis=1) for matrices in zip(*found, strict=True))
        return coulomb, exchange

    def _shares(self, blocks: int) -> list[range]:
        """The numbers of each thread's blocks. Fixed shares make sums reproducible."""
        return [range(thread, blocks, self.pool.size) for thread in range(min(self.pool.size, blocks))]

    def _packed(self, matrices: Floats) -> Floats:
        """The factor of each row in a product with some matrices, which need not be symmetric."""
        both = matrices[..., self.first, self.second] + matrices[..., self.second, self.first]
        return 0.5 * self.multiplicities * both  # type: ignore[no-any-return]

    def _unpacked(self, packed: Floats) -> Floats:
        out = np.zeros((len(packed), self.layout.basis.size, self.layout.basis.size))
        out[:, self.first, self.second] = out[:, self.second, self.first] = packed
        return out

    def _half_transformed(self, block: Floats, tiles: Tiles, room: Floats) -> Floats:
        """A block, (tensor, row, column), times each set of orbitals: (set, tensor, function, orbital × column)."""
        out = room[: len(tiles.values)]
        half_transform(block, self._neighbours, tiles, 0, out.shape[2], out)
        return out.reshape(*out.shape[:3], out.shape[3] * out.shape[4])

    def _projected(self, block: Floats, packed_density: Floats, pairs: Sequence[OrbitalPairs]) -> Floats:
        """One block's share of projections(). Each tensor gets the first one's product with the density."""
        (tensors, _, width), terms = block.shape, []
        for own in pairs:
            later, (i, j) = own.orbitals[:, own.start :], own.members
            (half,) = self._half_transformed(block, Tiles.of(later[None]), aligned(1, tensors, *later.shape, width))
            terms.append((own.orbitals.T @ half).reshape(tensors, -1, later.shape[1], width)[:, j, i - own.start])
        return np.concatenate([*terms, np.broadcast_to(packed_density @ block[0], (tensors, 1, width))], axis=1)
