"""Our own Coulomb and exchange, by density fitting: with the fitted tensors in memory, or without them."""

import math
from collections.abc import Callable

from .._exchange import gradient as two_electron
from .._exchange import hessian, stored
from .._exchange.direct import DirectIntegrals
from .._exchange.fitted import FittedIntegrals, TensorLayout
from .._exchange.room import Room
from .._exchange.slopes import add_hessian, completed
from .._exchange.three_centre import Derivative
from .._nonlocal.two_centre import overlap
from .._support.arrays import Floats
from .._support.memory import MIB, return_freed_memory
from .._support.threads import ThreadPool
from .estimates import Estimates
from .exchange_estimates import ExchangeEstimates, two_electron_build
from .part import Build, Electrons
from .shares import AnalyticShare, Share
from .source import Integrals, Source, Transitions

WEAKEST_PAIR = 1e-11
SMALL_TENSORS = 2048 * MIB
"""Below this size, stored tensors are faster than cheap steps."""
LARGEST_ON_DISK = 4096 * MIB
"""Up to this size, a scratch file is faster than to compute the Coulomb integrals again in each step."""
_OF_THREADS = 0.25  # The share of the memory that the arrays of all threads but one may take.
_WHOLE_BUILDS_BEFORE_STORING = 3  # By then, they have cost more than to fit the tensors.
_OF_HESSIAN = 0.3  # The share of its spare memory that goes to the integrals.


class FittedSource(Source):
    """The tensors are stored if they fit and many exact builds will use them. Nothing is built before its use."""

    def __init__(self, wanted: Integrals) -> None:
        self._wanted, (alpha, beta, _) = wanted, wanted.exchange
        self._layout = TensorLayout(
            wanted.basis, wanted.fitting_basis, wanted.exchange, WEAKEST_PAIR, wanted.most_orbitals
        )
        has_robust_fit = wanted.exchange.exists and (not beta or min(alpha, alpha + beta) > -1e-12)
        self._allows_cheap_steps = wanted.takes_cheap_steps and has_robust_fit
        self._integrals: FittedIntegrals | None = None
        self._memory, self._gradient_memory = 0.0, math.inf
        self._one_pass: Room | None = None
        self._can_store, self._most_threads = False, wanted.threads()
        self._on_disk = 0  # Blocks of the stored tensors.

    @property
    def description(self) -> str:
        if self._can_store and not self._takes_cheap_steps:
            on_disk = f" AND {self._on_disk * stored.block_bytes(self._layout) // MIB + 1} MiB ON DISK"
            return f"PLUGIN, STORED TENSORS, {self.bytes_needed // MIB + 1} MiB{on_disk if self._on_disk else ''}"
        room = self._room(self._memory)
        words = ["PLUGIN", "CHEAP STEPS" if self._takes_cheap_steps else "NO FITTED TENSORS"]
        words.append(f"{room.kept_share(self._layout):.0%} OF THE INTEGRALS KEPT")
        if (turns := math.ceil(self._layout.orbitals / room.halves)) > 1:
            words.append(f"{turns} BATCHES OF ORBITALS")
        return ", ".join([*words, f"{room.bytes_needed // MIB + 1} MiB"])

    def keep_within(self, memory: float) -> None:
        if 0 < self.bytes_needed <= min(memory, self._memory):
            return
        self.release()
        self._memory, layout = memory, self._layout
        self._plan_to_store(may_use_disk=False)
        if not self._can_store and self._prefers_disk:
            self._plan_to_store(may_use_disk=True)
        elif not self._can_store:
            self._most_threads = self._threads_within(memory, lambda n: Room.within(layout, 0.0, n).bytes_needed)
            self.bytes_needed = self._room(memory).bytes_needed
        elif self._takes_cheap_steps:
            self.bytes_needed = max(self.bytes_needed, self._room(memory).bytes_needed)

    def build(self, argument: Electrons) -> Build:
        """A closed shell has the orbitals of one spin, and twice their J."""
        with self._wanted.stopwatch.stage("Coulomb and exchange"):
            coulomb, exchange = self._for_exact_builds().of_spins(argument.orbitals)
        return two_electron_build(argument, coulomb, exchange)

    def estimates(self) -> Estimates:
        if not self._takes_cheap_steps:
            return super().estimates()

        def once_stored(whole_builds: int) -> Callable[[Electrons], Build] | None:
            has_paid = isinstance(self._integrals, stored.StoredIntegrals)  # For the response in a second-order SCF.
            return (
                self.build if has_paid or (self._can_store and whole_builds >= _WHOLE_BUILDS_BEFORE_STORING) else None
            )

        return ExchangeEstimates(
            self._direct, overlap(self._wanted.basis, self._pool), once_stored, self._wanted.stopwatch
        )

    def response(self, is_symmetric: bool) -> Transitions:
        return self._for_exact_builds()

    def fits_gradient(self, electrons: Electrons, memory: float) -> bool:
        """The integrals stay if there is room beside them. Otherwise one pass makes them again, and keeps none."""
        counts = [orbitals.shape[1] for orbitals in electrons.orbitals]

        def of_gradient(threads: int) -> int:
            return two_electron.bytes_needed(self._layout, counts, threads)

        self._most_threads = min(self._most_threads, self._threads_within(memory, of_gradient))
        least = of_gradient(self._most_threads)
        self._gradient_memory = memory
        if self._integrals and self._integrals.bytes_in_use + least <= memory:
            return True
        self.release()
        self._one_pass = self._room(memory - least).for_one_pass()
        return self._one_pass.bytes_needed + least <= memory

    def gradient(self, argument: Electrons) -> Floats:
        if self._integrals is None and self._one_pass:
            integrals: FittedIntegrals = DirectIntegrals(
                self._layout, self._one_pass, self._wanted.condition, self._pool
            )
        else:
            integrals = self._as_they_are()
        return two_electron.gradient(integrals, list(argument.orbitals), self._gradient_memory - integrals.bytes_in_use)

    def bytes_for_hessian(self, occupied: Floats) -> float:
        threads, counts = self._pool.size, [occupied.shape[2]] * len(occupied)
        shares = (
            two_electron.bytes_needed(self._layout, counts, threads),
            hessian.least_bytes(self._layout, occupied, threads),
        )
        return self._room(0.0).bytes_needed + max(shares)

    def share(self, occupied: Floats, memory: float) -> Share:
        self.release()
        room = self._room(self._room(0.0).bytes_needed + _OF_HESSIAN * (memory - self.bytes_for_hessian(occupied)))
        integrals, left = (
            DirectIntegrals(self._layout, room, self._wanted.condition, self._pool),
            memory - room.bytes_needed,
        )
        kernel = Derivative(add_hessian, 2 * self._wanted.basis.centres.shape)
        of_integrals = completed(two_electron.with_fixed_fits(integrals, list(occupied), kernel, left))
        derivatives = hessian.FittedDerivatives(integrals, occupied, left)
        slopes, of_fits = derivatives.explicit()
        return AnalyticShare(slopes, of_integrals + of_fits, derivatives.response)

    def release(self) -> None:
        if self._integrals is not None:
            self._integrals = None
            return_freed_memory()

    @property
    def _takes_cheap_steps(self) -> bool:
        is_small = self._on_disk or stored.tensor_bytes(self._layout) < SMALL_TENSORS
        return self._allows_cheap_steps and not (self._can_store and is_small)

    @property
    def _prefers_disk(self) -> bool:
        layout, size = self._layout, stored.tensor_bytes(self._layout)
        if not layout.exchange.exists or size >= LARGEST_ON_DISK:
            return False
        return size < SMALL_TENSORS or Room.within(layout, self._memory, 1).kept_share(layout) < 1.0 / layout.tensors

    @property
    def _pool(self) -> ThreadPool:
        return ThreadPool(min(self._wanted.threads(), self._most_threads))

    def _plan_to_store(self, may_use_disk: bool) -> None:
        layout, memory = self._layout, self._memory

        def on_disk(threads: int) -> int:
            return stored.blocks_on_disk(layout, threads, memory) if may_use_disk else 0

        self._most_threads = self._threads_within(memory, lambda n: stored.bytes_needed(layout, n, on_disk(n)))
        self._on_disk = on_disk(self._most_threads)
        self.bytes_needed = stored.bytes_needed(layout, self._most_threads, self._on_disk)
        self._can_store = layout.exchange.exists and self.bytes_needed <= memory

    def _room(self, memory: float) -> Room:
        return Room.within(self._layout, memory, self._most_threads)

    def _threads_within(self, memory: float, bytes_with: Callable[[int], int]) -> int:
        alone = bytes_with(1)
        most = min(memory, alone + _OF_THREADS * memory)
        return next((threads for threads in range(self._wanted.threads(), 1, -1) if bytes_with(threads) <= most), 1)

    def _as_they_are(self) -> FittedIntegrals:
        integrals = self._integrals or self._direct()
        integrals.pool = self._pool
        return integrals

    def _for_exact_builds(self) -> FittedIntegrals:
        if self._can_store and not isinstance(self._integrals, stored.StoredIntegrals):
            self.release()
            self._integrals = stored.StoredIntegrals(
                self._layout, self._wanted.condition, self._pool, self._on_disk, self._wanted.scratch_folder
            )
        return self._as_they_are()

    def _direct(self) -> DirectIntegrals:
        if not isinstance(self._integrals, DirectIntegrals):
            self.release()
            self._integrals = DirectIntegrals(
                self._layout, self._room(self._memory), self._wanted.condition, self._pool
            )
        self._integrals.pool = self._pool
        return self._integrals


SOURCES: list[Callable[[Integrals], Source]] = [FittedSource]
"""Ours, the fastest first. A job takes the first that fits into its memory, and otherwise the host's."""
