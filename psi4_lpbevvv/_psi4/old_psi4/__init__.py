"""All that only Psi4 1.3.2 needs. Each difference is found by a probe, never by a version number.

To drop that version, delete this folder. At each use of it, keep what a current Psi4 gets: every probe is true there.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psi4
from psi4 import ValidationError, core
from psi4.driver import p4util
from psi4.driver.procrouting import proc

from .libxc import default_range_separation


def require_numpy_1() -> None:
    if not _reads_numpy_arrays():
        raise ValidationError(
            f"This Psi4 ({psi4.__version__}) was built for NumPy 1. Under NumPy {np.__version__} it silently sets "
            "all coordinates to zero. Install 'numpy<2' beside it, or use Psi4 1.9 or later from conda-forge."
        )


def _reads_numpy_arrays() -> bool:
    sample = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    try:
        return bool(np.array_equal(core.Matrix.from_array(sample).np, sample))
    except (RuntimeError, ValueError, TypeError):
        return False


def differentiates_integrals(momentum: int) -> bool:
    """Psi4 1.3 does not list the limits of its Libint, so this tries one shell."""
    if momentum <= 3:
        return True

    def one_shell(molecule: Any, role: str) -> dict[str, str]:
        molecule.set_basis_all_atoms("shell", role=role)
        return {"shell": f"spherical\n****\nHe 0\n{'SPDFGHIKL'[momentum]} 1 1.00\n1.0 1.0\n****\n"}

    atom = core.Molecule.from_arrays(geom=[0.0, 0.0, 0.0], elez=[2], fix_symmetry="c1")
    shell, none = core.BasisSet.build(atom, "BASIS", one_shell, quiet=True), core.BasisSet.zero_ao_basis_set()
    try:
        core.IntegralFactory(shell, none, none, none).eri(1)
    except RuntimeError:
        return False
    return True


def has_modern_response() -> bool:
    """Whether Psi4 has TDDFT, and with it UKS response: the UKS kernel of 1.3 mixes up the spins' gradients."""
    return hasattr(core.RHF, "twoel_Hx_full")


def takes_external_potentials() -> bool:
    """Whether charges are an argument of a job. In Psi4 1.3 they are the option EXTERN."""
    return hasattr(proc, "_set_external_potentials_to_wavefunction")


def options_restorer() -> Callable[[], object]:
    """A function that gives the options their present state again."""
    if hasattr(p4util, "hold_options_state"):
        (stack := ExitStack()).enter_context(p4util.hold_options_state())
        return stack.close
    names = (name for name in core.get_global_option_list() if core.option_exists_in_module("SCF", name))
    states = [p4util.OptionsState(["SCF", name]) for name in names if name != "EXTERN"]

    def restore() -> None:
        for state in states:
            with suppress(RuntimeError):  # A default may be none of the option's choices, and cannot be set again.
                state.restore()

    return restore


def can_empty_its_grid() -> bool:
    """Whether Psi4 drops grid points by their weight."""
    return bool(core.option_exists_in_module("SCF", "DFT_WEIGHTS_TOLERANCE"))


def shows_components_of_functionals() -> bool:
    return hasattr(core.SuperFunctional, "x_functionals") and hasattr(core.Functional, "density_cutoff")


def has_gradient_in_pieces() -> bool:
    return hasattr(core.MintsHelper, "core_hamiltonian_grad") and hasattr(core.Wavefunction, "external_pot")


def has_python_diis() -> bool:
    """Whether Psi4's DIIS is the Python class whose stored entries we know."""
    diis = getattr(sys.modules.get("psi4.driver.procrouting.diis"), "DIIS", None)
    return all(hasattr(diis, name) for name in ("load_quantity", "build_entry"))


def has_fractional_occupations_with_symmetry() -> bool:
    """Psi4 1.3 scales the wrong orbital, or memory beyond the last. A direct probe could crash, so we ask its age."""
    return hasattr(p4util, "libint2_configuration")


def default_fitting_basis() -> str:
    """Weigend's universal JK basis. Psi4 1.3 has it under the names of the orbital bases."""
    universal = "def2-universal-jkfit"
    return universal if Path(core.get_datadir(), "basis", universal + ".gbs").exists() else "def2-qzvpp-jkfit"


@cache
def sets_range_separation() -> bool:
    try:
        core.LibXCFunctional("XC_GGA_X_HJS_PBE", True).set_omega(0.3)
    except RuntimeError:
        return False
    return True


def range_separation(name: str, omega: float) -> AbstractContextManager[None]:
    """Within this, Psi4 1.3 builds one of Libxc's exchange functionals with this range."""
    return nullcontext() if sets_range_separation() else default_range_separation(name, omega)


def kernel_cutoff() -> float:
    """The density below which the semilocal kernel is dropped by default. Psi4 1.3's own 1e-6 is too high."""
    return 0.0 if has_modern_response() else 1e-10


def diis_manager(wavefunction: Any) -> Any:
    return wavefunction.diis_manager_ if hasattr(type(wavefunction), "diis_manager_") else wavefunction.diis_manager()


def multipole_from_components(variables: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
    """Psi4 1.3 has one variable for each, in debye and debye ångström."""
    keys = [f"{name} {''.join('XYZ'[axis] for axis in sorted(index))}" for index in np.ndindex(shape)]
    unit = psi4.constants.dipmom_au2debye * psi4.constants.bohr2angstroms ** (len(shape) - 1)
    return [variables[key] / unit for key in keys] if keys[0] in variables else None
