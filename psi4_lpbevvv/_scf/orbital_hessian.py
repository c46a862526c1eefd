"""Products with the orbital Hessian, from a source of Coulomb and exchange and from the response of each part.

With V the change in the potentials of the Coulomb term, the parts and a solvent, and c = 4 for RKS or 2 for UKS,

    (A + B) x = F x + c V − K − Kᵀ        (A − B) x = F x − K + Kᵀ

A triplet moves no charge, so it has neither the Coulomb matrix nor the solvent.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .budget import OfResponse
from .orbitals import Orbitals
from .part import Applied, Response
from .source import Transitions

Matrices = Literal["A + B", "A", "A + B and A - B"]

_MATRICES_OF_A_TRIAL = 16  # For each spin: 8 in the source and 8 here.
_MOST_TRIALS = 64


class Terms(NamedTuple):
    """What V is made of. Each of the `reactions` takes a change in the total density matrix to a potential."""

    coulomb: bool
    responses: Sequence[Response]
    reactions: Sequence[Callable[[Floats], Floats]]


class OrbitalHessian:
    """For the solvers it is an `Operator`, whose estimate has the rough response of each part."""

    def __init__(
        self,
        orbitals: Orbitals,
        source: Transitions,
        terms: Terms,
        matrices: Matrices,
        memory: OfResponse,
        threads: int,
    ) -> None:
        self.orbitals, self.source, self._terms, self._matrices = orbitals, source, terms, matrices
        size, spins, occupied = orbitals.occupied.shape
        self._weight = (2.0 if matrices == "A" else 4.0) / spins
        per_trial = 8 * spins * size * (_MATRICES_OF_A_TRIAL * size + (4 + threads) * occupied)
        self.batch, self.solver_memory = int(np.clip(memory.batches / per_trial, 1, _MOST_TRIALS)), memory.solver

    def operators(self, amplitudes: Floats, whole: bool) -> tuple[Floats, Floats]:
        """The exact V and K of one batch, (trial, spin, function, function).

        Unless it is wanted `whole`, V is applied to the occupied orbitals, as Orbitals.on_occupied() would.
        """
        changes, (size, spins, _) = self.orbitals.changes(amplitudes), self.orbitals.occupied.shape
        coulomb, exchange = self.source.matrices(self.orbitals.occupied, changes)
        common, onto = self._of_total_density(coulomb, changes), np.repeat(np.eye(size)[:, None], spins, axis=1)
        if whole:
            matrices = [response.exact(changes, onto).transpose(1, 2, 0, 3) for response in self._terms.responses]
            return sum(matrices, np.repeat(common, spins, axis=1)), exchange
        applied = [response.exact(changes, None) for response in self._terms.responses]
        return sum(applied, self.orbitals.on_occupied(common)), exchange

    def estimates(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        """For the trial vectors of each irrep, (trial, pair), their products, (matrix, trial, pair)."""
        count = 2 if self._matrices == "A + B and A - B" else 1
        out = {irrep: np.zeros((count, *rows.shape)) for irrep, rows in trials.items()}
        # The Hessian does not couple irreps, so one rotation can take a trial vector of each through the source.
        for amplitudes, members in self._batches(trials, merged=self.source.keeps_symmetry):
            products = self._without_grids(amplitudes)
            for row, irrep, trial in members:
                out[irrep][:, trial] = products[:, row, self.orbitals.irreps == irrep]
        for rough in filter(None, (response.rough for response in self._terms.responses)):
            for irrep, products in self._on_grid(trials, rough).items():
                out[irrep][0] += products
        return out

    def errors(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        """What the estimates of the first matrix lack, (trial, pair)."""

        def missing(changes: Floats, onto: Floats | None) -> Floats:
            total = np.zeros_like(changes)
            for exact, rough in self._terms.responses:
                if rough is not exact:
                    total += exact(changes, onto) - (rough(changes, onto) if rough else 0.0)
            return total

        return self._on_grid(trials, missing)

    def _without_grids(self, amplitudes: Floats) -> Floats:
        orbitals, changes = self.orbitals, self.orbitals.changes(amplitudes)
        coulomb, exchange = self.source.matrices(orbitals.occupied, changes)
        potential, k, k_transposed = (
            orbitals.projected(orbitals.on_occupied(operators))
            for operators in (self._of_total_density(coulomb, changes), exchange.swapaxes(2, 3), exchange)
        )
        common = orbitals.fock_product(amplitudes) - k
        if self._matrices == "A":
            return np.array([common + self._weight * potential])
        a_plus_b = common + self._weight * potential - k_transposed
        if self._matrices == "A + B":
            return np.array([a_plus_b])
        return np.array([a_plus_b, common + k_transposed])

    def _on_grid(self, trials: Mapping[int, Floats], potential: Applied) -> dict[int, Floats]:
        """A grid need not have the molecule's symmetry, so here each trial vector goes by itself."""
        out = {irrep: np.zeros_like(rows) for irrep, rows in trials.items()}
        for amplitudes, members in self._batches(trials, merged=False):
            products = self._weight * self.orbitals.projected(potential(self.orbitals.changes(amplitudes), None))
            for row, irrep, trial in members:
                out[irrep][trial] = products[row, self.orbitals.irreps == irrep]
        return out

    def _batches(
        self, trials: Mapping[int, Floats], merged: bool
    ) -> Iterator[tuple[Floats, list[tuple[int, int, int]]]]:
        """Amplitudes, and for each trial vector in them its row, its irrep and its number."""
        vectors = [(irrep, trial) for irrep, rows in trials.items() for trial in range(len(rows))]
        rows = [trial if merged else place for place, (_, trial) in enumerate(vectors)]
        count = max(rows, default=-1) + 1
        for start in range(0, count, self.batch):
            amplitudes = np.zeros((min(self.batch, count - start), len(self.orbitals.gaps)))
            members = [(row - start, *vector) for row, vector in zip(rows, vectors, strict=True)]
            members = [member for member in members if 0 <= member[0] < self.batch]
            for row, irrep, trial in members:
                amplitudes[row, self.orbitals.irreps == irrep] = trials[irrep][trial]
            yield amplitudes, members

    def _of_total_density(self, coulomb: Floats, changes: Floats) -> Floats:
        """The Coulomb matrix and the reaction of the environment, (trial, 1, function, function)."""
        total = coulomb.sum(axis=1) if self._terms.coulomb else np.zeros_like(coulomb[:, 0])
        for reaction in self._terms.reactions:
            densities = np.tensordot(changes.swapaxes(0, 1), self.orbitals.occupied, ((2, 3), (1, 2)))
            for trial, change in enumerate(densities):
                if change.any():
                    total[trial] += reaction(0.5 * (change + change.T))
        return total[:, None]  # type: ignore[no-any-return]
