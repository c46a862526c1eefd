"""What the plugin adds to the Fock matrices and the energy of one wavefunction, exactly or by cheap steps."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from psi4 import core

from ..._semilocal.part import SemilocalBuild
from ..._sparing import SHARE_OF_ERROR, SparingBuilds
from ..._support.arrays import Floats
from ..._term import Build
from . import diis

_SHARE_WITH_AMENDED_DIIS = 0.05  # At 0.15, one SCF in five took a step more than with exact builds.
# With few more orbital rotations than entries, DIIS fits the errors of the estimates too, and stalls.
_ROTATIONS_FOR_EACH_DIIS_ENTRY = 5
_SAFE_GAP = 0.02  # Between the filled and the empty orbitals, in hartree.
_SHARE_OF_THRESHOLD = 0.15  # An error this far below the threshold will not keep the SCF from stopping.


class Contribution(NamedTuple):
    """The builds at one density. There is none where Psi4 integrates all, or where the term comes later."""

    semilocal: SemilocalBuild | None
    term: Build | None

    def potentials(self, wavefunction: Any) -> list[Any]:
        """Their sum for each spin, as Psi4's matrices."""
        size = wavefunction.basisset().nbf()
        totals = self.semilocal.fock if self.semilocal else np.zeros((spin_count(wavefunction), size, size))
        return [in_symmetry_blocks(wavefunction, total + self.term.fock if self.term else total) for total in totals]


def spin_count(wavefunction: Any) -> int:
    return 2 if isinstance(wavefunction, core.UHF) else 1


def for_each_spin(wavefunction: Any, letter: str) -> list[Any]:
    """Psi4's own matrices D, F or V: one for RKS, and two for UKS."""
    return [getattr(wavefunction, letter + spin)() for spin in "ab"[: spin_count(wavefunction)]]


def density_matrices(wavefunction: Any, densities: list[Any] | None = None) -> Floats:
    """Over the basis functions, (spin, n, n): the total one for RKS. By default they are the wavefunction's."""
    out = over_functions(wavefunction, for_each_spin(wavefunction, "D") if densities is None else densities)
    return out if len(out) == 2 else 2.0 * out


def over_functions(wavefunction: Any, matrices: list[Any]) -> Floats:
    """Psi4's matrices without their symmetry blocks, (matrix, function, function)."""
    out = np.zeros((len(matrices), *2 * [wavefunction.basisset().nbf()]))
    for total, matrix in zip(out, matrices, strict=True):
        if matrix.nirrep() == 1:
            total[:] = matrix.np
            continue
        for block, orbitals in zip(matrix.nph, wavefunction.aotoso().nph, strict=True):
            if block.size:
                total[:] += orbitals @ block @ orbitals.T
    return out


def in_symmetry_blocks(wavefunction: Any, matrix: Floats) -> Any:
    """The totally symmetric part of a matrix over the basis functions."""
    if wavefunction.nirrep() == 1:
        return core.Matrix.from_array(matrix)
    blocks = wavefunction.Fa().clone()
    for block, orbitals in zip(blocks.nph, wavefunction.aotoso().nph, strict=True):
        if block.size:
            block[:] = orbitals.T @ matrix @ orbitals
    return blocks


class CheapSteps:
    """One run of Psi4's iterations. It can end only on exact builds."""

    def __init__(
        self, semilocal: SparingBuilds[SemilocalBuild] | None, term: SparingBuilds[Build] | None, threshold: float
    ) -> None:
        """`threshold` is the error at which the SCF stops."""
        self.semilocal, self._term, self._threshold = semilocal, term, threshold
        self._last_iteration = core.get_option("SCF", "MAXITER")
        # After its first convergence, COSX takes a fixed number of steps on a finer grid.
        self._goes_on_blindly = "COSX" in core.get_global_option("SCF_TYPE")
        self._estimates_in_a_row: Counter[Any] = Counter()  # For each part.
        self._fewest_rotations = _ROTATIONS_FOR_EACH_DIIS_ENTRY * core.get_option("SCF", "DIIS_MAX_VECS")
        self._amends_diis = diis.can_amend()
        self._uses_rms = core.get_option("SCF", "DIIS_RMS_ERROR")

    def step(self, wavefunction: Any, is_guess: bool, add: Callable[[Contribution], None]) -> None:
        """`add` puts a contribution into the Fock matrices, in the place of the last."""
        matrices = density_matrices(wavefunction)
        given: tuple[tuple[Any, Floats], ...] = ((self.semilocal, matrices), (self._term, matrices.sum(axis=0)))
        estimates = {part: part.estimate(matrix) for part, matrix in given if part}
        while True:
            add(Contribution(*(part and part.latest for part, _ in given)))
            if all(part.is_exact for part in estimates):
                break
            if _occupation_is_in_doubt(wavefunction, is_guess):
                tolerance = 0.0
            elif is_guess:
                break
            else:
                tolerance = self._tolerance(wavefunction)
            refined = [part.refine(tolerance, lambda fock: self._size(wavefunction, fock)) for part in estimates]
            if not any(refined):
                break
        for part, estimate in estimates.items():
            if not part.is_exact:
                self._estimates_in_a_row[part] += 1
            elif (count := self._estimates_in_a_row.pop(part, 0)) and self._amends_diis:
                # Exact entries must stay as they are: DIIS learns from them what the estimates miss.
                changes = np.broadcast_to(part.latest.fock - estimate.fock, matrices.shape)
                diis.amend(wavefunction, [in_symmetry_blocks(wavefunction, change.copy()) for change in changes], count)

    def _tolerance(self, wavefunction: Any) -> float:
        """The error that an estimate may have. It is zero if this may be Psi4's last step."""
        sizes = zip(wavefunction.nalphapi().to_tuple(), wavefunction.nmopi().to_tuple(), strict=True)
        if sum(occupied * (count - occupied) for occupied, count in sizes) < self._fewest_rotations:
            return 0.0
        error = float(wavefunction.compute_orbital_gradient(False, 1))
        if error < self._threshold and self._goes_on_blindly:
            self._threshold = np.inf
        # Orbitals that were read may be converged already, and the error of a first estimate would spoil them.
        if error < self._threshold or not 0 < wavefunction.iteration_ < self._last_iteration:
            return 0.0
        if not self._amends_diis:
            return SHARE_OF_ERROR * error
        return max(_SHARE_WITH_AMENDED_DIIS * error, _SHARE_OF_THRESHOLD * self._threshold)

    def _size(self, wavefunction: Any, fock: Floats) -> float:
        """The same measure of one Fock matrix, or of one for each spin, between occupied and virtual orbitals."""
        elements, sizes = sum(count**2 for count in wavefunction.nmopi().to_tuple()), []
        for spin, matrix in zip(("alpha", "beta"), fock.reshape(-1, *fock.shape[-2:]), strict=False):
            blocks = in_symmetry_blocks(wavefunction, matrix)
            orbitals, counts = getattr(wavefunction, f"C{spin[0]}")(), getattr(wavefunction, f"n{spin}pi")().to_tuple()
            irreps = zip(blocks.nph, orbitals.nph, counts, strict=True)
            coupling = np.concatenate([(c[:, :n].T @ f @ c[:, n:]).ravel() for f, c, n in irreps if c.size])
            rms = np.sqrt(2.0 * (coupling @ coupling) / elements)
            sizes.append(rms if self._uses_rms else np.abs(coupling).max(initial=0.0))
        return float(max(sizes))


def _occupation_is_in_doubt(wavefunction: Any, is_guess: bool) -> bool:
    """Whether the error of an estimate could decide which orbitals are filled, and with them the state."""
    for spin in ("alpha", "beta")[: spin_count(wavefunction)]:
        fock, filled = getattr(wavefunction, f"F{spin[0]}")(), getattr(wavefunction, f"n{spin}pi")().to_tuple()
        if is_guess:  # SAD has no orbitals.
            blocks = zip(fock.nph, wavefunction.S().nph, strict=True)
            levels = np.sort(np.concatenate([_levels(f, s) for f, s in blocks if f.size]))
            count = round(sum(wavefunction.molecule().Z(atom) for atom in range(wavefunction.molecule().natom())))
            count -= wavefunction.molecule().molecular_charge()
            count = (count + (wavefunction.molecule().multiplicity() - 1) * (1 if spin == "alpha" else -1)) // 2
            occupied, virtual = levels[: int(count)], levels[int(count) :]
        else:
            blocks = zip(fock.nph, getattr(wavefunction, f"C{spin[0]}")().nph, filled, strict=True)
            parts = [np.split(np.einsum("fi,fi->i", c, f @ c), [n]) for f, c, n in blocks if c.size]
            occupied, virtual = (np.concatenate(part) for part in zip(*parts, strict=True))
        if virtual.min(initial=np.inf) - occupied.max(initial=-np.inf) < _SAFE_GAP:
            return True
    return False


def _levels(fock: Floats, overlap: Floats) -> Floats:
    norms, axes = np.linalg.eigh(overlap)
    orthonormal = axes[:, norms > 1e-7] / np.sqrt(norms[norms > 1e-7])
    return np.linalg.eigvalsh(orthonormal.T @ fock @ orthonormal)  # type: ignore[no-any-return]


def allows_cheap_steps(threshold: float) -> bool:
    """The result of a loose, unfinished or damped SCF depends on its path, as does the state that MOM or FRAC picks."""
    on_psi4s_path = any(core.get_option("SCF", name) for name in ("DAMPING_PERCENTAGE", "FRAC_START", "MOM_START"))
    return threshold <= 1e-5 and bool(core.get_option("SCF", "FAIL_ON_MAXITER")) and not on_psi4s_path
