"""Everything that the plugin changes in Psi4, each with its reason.

At the import, for good:

- the functions in `_WRAPPED` below;
- Psi4's table of options, which gets ours (`jobs/options.py`);
- Psi4's tables of methods, functionals and extrapolations, which get ours. The entries `scf` and SAPT(DFT) are wrapped,
  because both can be given one of our functionals (`jobs/procedures.py`).

On our own wavefunctions only:

- the steps of the SCF, `V_potential` and `c1_deep_copy`, to add our parts (`scf/hook.py`);
- the products, the CPHF solver and the step of SOSCF, because Psi4's lack our parts (`response/hook.py`);
- `initialize_jk` and `set_jk`, to share the memory between the integrals and excited states (`scf/jk.py`);
- `jk`, which holds no integrals while ours are in use (`scf/fitted_jk.py`);
- the grid of the VBase, which is emptied while we integrate (`scf/host_potential.py`);
- the entries of DIIS, which are corrected after an exact build (`scf/diis.py`).

For the length of one of our jobs:

- `BasisSet.construct_from_pydict`, which would leave a ghost its ECP (`system/ghosts.py`);
- `build_superfunctional`, to switch Psi4's VV10 off before the wavefunction is made (`jobs/methods.py`);
- `timer_on` and `timer_off`, to stop the timers that a failed job leaves running (`jobs/cleanup.py`);
- `_build_jk`, so that Psi4 shares out its memory by the size of our tensors (`scf/fitted_jk.py`);
- `gradient` and `AtomicComputer.compute`, to count steps on a terminal (`jobs/progress.py`);
- TDDFT's two solvers and their guess, since ours can take cheap products (`response/excitations.py`);
- on Psi4 1.3.2, Libxc's default range separation, which that version cannot set (`old_psi4/libxc.py`).
"""

import functools
import gc
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from psi4 import core, driver
from psi4.driver import frac, wrapper_database
from psi4.driver.procrouting import dft, proc

from .gradients import differences
from .jobs import drivers, options, procedures
from .response import excitations, stability
from .scf import entry_points


class _Wrapped(NamedTuple):
    """`wrapper` is called with Psi4's function and its arguments."""

    owner: Any
    name: str
    wrapper: Callable[..., Any]


def _driver(name: str) -> Any:
    """A module that not every Psi4 has."""
    return sys.modules.get(f"psi4.driver.{name}")


_DRIVERS = {
    driver: ("energy", "properties", "gradient", "hessian", "frequency", "optimize"),
    wrapper_database: ("database",),
    frac: ("frac_traverse", "frac_nuke", "ip_fitting"),
}
_DIFFERENCES = getattr(_driver("driver_findif"), "FiniteDifferenceComputer", None)
_WRAPPED = (
    # A job of ours keeps its molecule in the frame of external charges, and leaves nothing behind if it fails.
    *(_Wrapped(module, name, drivers.whole_job) for module, names in _DRIVERS.items() for name in names),
    # Every SCF passes here. Ours need their ghosts without ECPs, and FOLLOW, which Psi4 refuses for DFT.
    _Wrapped(proc, "scf_helper", entry_points.scf_helper),
    # The wavefunction gets our parts.
    _Wrapped(proc, "scf_wavefunction_factory", entry_points.wavefunction_factory),
    # A SuperFunctional cannot hold the term, so these three refuse the routes that would run on one alone.
    _Wrapped(dft, "build_superfunctional", entry_points.build_superfunctional),
    _Wrapped(core.VBase, "build", entry_points.build_potential),
    _Wrapped(core.HF, "initialize", entry_points.initialize),
    # Nor can it hold Laikov's exchange.
    _Wrapped(core.SuperFunctional, "compute_functional", entry_points.compute_functional),
    # The gradient gets our parts, and the analytic Hessian, which would lack them, is refused.
    _Wrapped(core, "scfgrad", entry_points.scfgrad),
    _Wrapped(core, "scfhess", entry_points.scfhess),
    # It would erase our options.
    _Wrapped(core, "clean_options", options.cleaned),
    # It drops dft_functional in an extrapolation, and ref_wfn in finite differences.
    _Wrapped(_driver("task_planner"), "task_planner", drivers.planned),
    # It would take displaced SCFs for a solvent or for relativity.
    _Wrapped(_driver("task_planner"), "negotiate_derivative_type", drivers.negotiated),
    # Displaced SCFs start from the reference, whose orbitals are returned. A step in their energies is refused.
    _Wrapped(_DIFFERENCES, "compute", differences.compute),
    _Wrapped(_DIFFERENCES, "get_results", differences.checked_results),
    _Wrapped(_DIFFERENCES, "get_psi_results", differences.with_orbitals),
    # tdscf(wavefunction) passes none of our procedures. It needs our refusals in the place of Psi4's, and our solver.
    _Wrapped(_driver("procrouting.response.scf_response"), "_validate_tdscf", excitations.validate),
    _Wrapped(_driver("procrouting.response.scf_response"), "_solve_loop", excitations.solve_loop),
    # Displacements and fragments run as QCSchema jobs, which fail on stability eigenvalues in symmetry blocks.
    _Wrapped(_driver("schema_wrapper"), "_serial_translation", stability.serialised),
)


def apply() -> None:
    """If one of the functions is gone, our methods say so when they are run."""
    options.register()
    replacements: list[Any] = []
    for owner, name, wrapper in _WRAPPED:
        if original := getattr(owner, name, None):
            replacements.append(replacement := _bound(wrapper, original))
            setattr(owner, name, staticmethod(replacement) if owner is core.VBase else replacement)
    _replace_copies(replacements)
    procedures.register()


def _bound(wrapper: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    return replacement


def _replace_copies(replacements: list[Any]) -> None:
    """An input file has copied Psi4's names before it imports the plugin, and so may a module."""
    by_identity = {id(replacement.__wrapped__): replacement for replacement in replacements}
    for referrer in gc.get_referrers(*(replacement.__wrapped__ for replacement in replacements)):
        if isinstance(referrer, dict) and "__builtins__" in referrer:
            referrer.update({key: by_identity[id(old)] for key, old in referrer.items() if id(old) in by_identity})
