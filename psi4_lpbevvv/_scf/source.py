"""A source of Coulomb and exchange. It takes the place of the host's work, where a part adds to it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._exchange import gradient as two_electron
from .._exchange import hessian
from .._exchange.fitted import Exchange, FittedIntegrals, TensorLayout
from .._exchange.slopes import add_hessian, completed
from .._exchange.three_centre import Derivative
from .._gaussians.shells import Basis
from .._support.arrays import Floats
from .._support.memory import MIB
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool
from .part import Build, Contribution, Electrons
from .shares import AnalyticShare, Share

WEAKEST_PAIR = 1e-11
_OF_THREADS = 0.25  # The share of the memory that the arrays of all threads but one may take from the tensors.


class Transitions(Protocol):
    """Coulomb and exchange matrices of transition densities."""

    has_exchange: bool
    keeps_symmetry: bool

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, spin, function, function), of the densities ψ χᵀ.

        `occupied` holds the ψ as (function, spin, orbital), and `changes` the χ as (function, trial, spin, orbital).
        """


class Source(Contribution):
    """A subclass has at least a `description`, build(), response() and gradient().

    For each spin, a build holds J of the total density less the functional's share of K of that spin.
    """

    name, energy_name = "Coulomb and Exchange", "Two-Electron"

    @property
    def description(self) -> str:
        """For the output: who does the work, and how."""
        raise NotImplementedError

    def argument(self, electrons: Electrons) -> Electrons:
        return electrons

    def response(self, is_symmetric: bool) -> Transitions:
        """With `is_symmetric`, only the symmetric part of exchange is needed."""
        raise NotImplementedError

    def fits_gradient(self, electrons: Electrons, memory: float) -> bool:
        """Make ready to take the gradient within some bytes, and say whether that can be done."""
        return True


class Integrals(NamedTuple):
    """What a host asks of a source. Eigenvalues of the metric below `condition` times the largest are dropped."""

    basis: Basis
    fitting_basis: Basis
    exchange: Exchange
    condition: float
    most_orbitals: int  # Of one spin.
    scratch_folder: str
    threads: Callable[[], int]
    stopwatch: Stopwatch


class FittedSource(Source):
    """Our density fitting. The tensors are built when they are first needed."""

    def __init__(self, wanted: Integrals) -> None:
        self._wanted = wanted
        self._layout = TensorLayout(
            wanted.basis, wanted.fitting_basis, wanted.exchange, WEAKEST_PAIR, wanted.most_orbitals
        )
        self._integrals: FittedIntegrals | None = None
        self._most_threads = self._gradient_threads = wanted.threads()

    @property
    def description(self) -> str:
        in_memory = f"PLUGIN, {self.bytes_needed // MIB + 1} MiB"
        if not self._layout.bytes_on_disk:
            return in_memory
        return f"{in_memory} AND {self._layout.bytes_on_disk // MIB + 1} MiB ON DISK"

    def keep_within(self, memory: float) -> None:
        if 0 < self.bytes_needed <= memory:
            return
        self.release()
        for threads in range(self._wanted.threads(), 0, -1):
            for_threads = self._layout.working_bytes(threads) - self._layout.working_bytes(1)
            if self._layout.fits_into(memory, threads) and for_threads <= _OF_THREADS * memory:
                break
        self._most_threads, self.bytes_needed = threads, self._layout.bytes_needed

    def build(self, argument: Electrons) -> Build:
        """E = ½ Σ_spin tr D (J − K). A closed shell has the orbitals of one spin, and twice their J."""
        with self._wanted.stopwatch.stage("Coulomb and exchange"):
            of_spins = [self._ready().of_orbitals(orbitals) for orbitals in argument.orbitals]
        coulomb, exchange = (np.concatenate(matrices) for matrices in zip(*of_spins, strict=True))
        fock = 2.0 * coulomb.mean(axis=0) - exchange
        return Build(0.5 * float(np.vdot(argument.matrices, fock)), fock)

    def response(self, is_symmetric: bool) -> Transitions:
        return self._ready()

    def fits_gradient(self, electrons: Electrons, memory: float) -> bool:
        """To give up some threads costs less than to build the tensors again, so those stay if half the threads can."""
        counts, most = [orbitals.shape[1] for orbitals in electrons.orbitals], self._wanted.threads()
        for threads in range(most, 0, -1):
            self._gradient_threads = threads
            room = memory - two_electron.bytes_needed(self._layout, counts, threads)
            if 2 * threads <= most + 1:
                self.keep_within(room)
            if self.bytes_needed <= room:
                return True
        return False

    def gradient(self, argument: Electrons) -> Floats:
        integrals = self._ready()
        integrals.pool = ThreadPool(min(self._gradient_threads, self._most_threads))
        return two_electron.gradient(integrals, list(argument.orbitals))

    def bytes_for_hessian(self, occupied: Floats) -> float:
        threads, counts = self._wanted.threads(), [occupied.shape[2]] * len(occupied)
        as_gradient = self.bytes_needed + two_electron.bytes_needed(self._layout, counts, threads)
        return max(as_gradient, hessian.least_bytes(self._layout, occupied, threads))

    def share(self, occupied: Floats, memory: float) -> Share:
        metric, kernel = self._ready().metric, Derivative(add_hessian, 2 * self._wanted.basis.centres.shape)
        of_integrals = completed(two_electron.with_fixed_fits(self._ready(), list(occupied), kernel))
        self.release()
        derivatives = hessian.FittedDerivatives(
            self._layout, metric, occupied, memory, ThreadPool(self._wanted.threads())
        )
        slopes, of_fits = derivatives.explicit()
        return AnalyticShare(slopes, of_integrals + of_fits, derivatives.response)

    def release(self) -> None:
        self._integrals = None

    def _ready(self) -> FittedIntegrals:
        wanted = self._wanted
        pool = ThreadPool(min(wanted.threads(), self._most_threads))
        if self._integrals is None:
            self._integrals = FittedIntegrals(self._layout, wanted.condition, wanted.scratch_folder, pool)
        self._integrals.pool = pool
        return self._integrals


SOURCES: list[Callable[[Integrals], Source]] = [FittedSource]
"""Ours, the fastest first. A job takes the first that fits into its memory, and otherwise the host's."""
