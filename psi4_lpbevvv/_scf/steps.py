"""One step of an SCF: estimate each part, assemble F, take the tolerance from F, refine, and amend DIIS."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

from .._support.arrays import Floats
from .estimates import SHARE_OF_ERROR, Estimates
from .part import Contribution, Electrons

_SHARE_WITH_AMENDED_DIIS = 0.05  # At 0.15, one SCF in five took a step more than with exact builds.
# With few more orbital rotations than entries, DIIS fits the errors of the estimates too, and stalls.
_ROTATIONS_FOR_EACH_DIIS_ENTRY = 5
_SHARE_OF_THRESHOLD = 0.15  # An error this far below the threshold will not keep the SCF from stopping.
_NEAR_END = 10.0  # Within this factor of its threshold, the errors of estimates could decide on the energy's change.
_SAFE_GAP = 0.02  # Across a smaller one, the error of an estimate could decide the occupation, and so the state.

Builds = dict[Contribution, Any]


class Iterations(Protocol):
    """What cheap steps need of a host's running SCF. All refers to the Fock matrices that were assembled last."""

    threshold: float
    diis_entries: int
    amends_diis: bool

    @property
    def is_first(self) -> bool:
        """Orbitals that were read may be converged already, and the error of a first estimate would spoil them."""

    def assemble(self, builds: Builds, is_guess: bool) -> None:
        """Put some builds into the Fock matrices, in the place of the last."""

    def rotations(self) -> int:
        """The number of rotations between occupied and virtual orbitals."""

    def gap(self, is_guess: bool) -> float:
        """The energy gap between the filled and the empty orbitals."""

    def error(self) -> float:
        """The SCF's own error."""

    def may_end(self, error: float, margin: float) -> bool:
        """Whether this step could be the last, if the energy's threshold were so many times larger."""

    def size(self, fock: Floats) -> float:
        """The measure of error(), applied to one part's Fock matrix, or to one for each spin."""

    def amend_diis(self, change: Floats, count: int) -> None:
        """Add to the latest stored Fock matrices."""


def exact_builds(contributions: Sequence[Contribution], electrons: Electrons) -> Builds:
    return {part: part.build(part.argument(electrons)) for part in contributions if part.is_in_fock}


class Steps:
    """The steps of one run of some `iterations`, which can end only on exact builds. Without them, all are exact."""

    def __init__(self, iterations: Iterations | None = None) -> None:
        self._iterations = iterations
        self._estimates: dict[Contribution, Estimates] = {}
        self._unchecked: Builds = {}
        self._in_a_row: Counter[Contribution] = Counter()  # The estimates since the last exact build of each.

    @property
    def know_virtuals(self) -> bool:
        """If not, the mixture of Fock matrices that DIIS ends on is wrong between virtual orbitals."""
        return all(estimates.knows_virtuals for estimates in self._estimates.values())

    def estimate(self, contributions: Sequence[Contribution], electrons: Electrons) -> Builds:
        """The first half of a step."""
        if self._iterations is None:
            return exact_builds(contributions, electrons)
        arguments = {part: part.argument(electrons) for part in contributions if part.is_in_fock}
        self._estimates = {part: self._estimates.get(part) or part.estimates() for part in arguments}
        self._unchecked = {part: self._estimates[part].estimate(argument) for part, argument in arguments.items()}
        return self._unchecked

    def refine(self, is_guess: bool) -> None:
        """The second half, once the host has assembled its Fock matrices from the estimates."""
        scf, first, self._unchecked = self._iterations, self._unchecked, {}
        if scf is None or not first:
            return
        while not all(estimates.is_exact for estimates in self._estimates.values()):
            is_in_doubt = scf.gap(is_guess) < _SAFE_GAP
            if is_guess and not is_in_doubt:
                break
            if not self._replace_some(scf, is_in_doubt):
                break
            scf.assemble({part: estimates.latest for part, estimates in self._estimates.items()}, is_guess)
        for part, estimates in self._estimates.items():
            if not estimates.is_corrected:
                self._in_a_row[part] += 1
            elif (count := self._in_a_row.pop(part, 0)) and scf.amends_diis:
                # Exact entries must stay as they are: DIIS learns from them what the estimates miss.
                scf.amend_diis(estimates.latest.fock - first[part].fock, count)

    def _replace_some(self, scf: Iterations, is_in_doubt: bool) -> bool:
        """Say whether any estimate has given way to an exact build.

        To complete one that lacks the virtuals costs the most, so it waits for the others to confirm the SCF's end.
        """
        every = list(self._estimates.values())
        error = 0.0 if is_in_doubt else scf.error()
        is_near_end = not is_in_doubt and scf.may_end(error, _NEAR_END)
        if is_near_end and (waiting := [own for own in every if own.knows_virtuals and not own.is_exact]):
            were_replaced = [own.complete(scf.size) for own in waiting]
        elif is_in_doubt or (is_near_end and scf.may_end(error, 1.0)):
            were_replaced = [own.complete(scf.size) for own in every]
        else:
            tolerance = _tolerance(scf, error)
            were_replaced = [own.refine(tolerance, scf.size) for own in every]
        return any(were_replaced)


def _tolerance(scf: Iterations, error: float) -> float:
    """The error that an estimate may have."""
    if scf.rotations() < _ROTATIONS_FOR_EACH_DIIS_ENTRY * scf.diis_entries or not error or scf.is_first:
        return 0.0
    if not scf.amends_diis:
        return SHARE_OF_ERROR * error
    return max(_SHARE_WITH_AMENDED_DIIS * error, _SHARE_OF_THRESHOLD * scf.threshold)
