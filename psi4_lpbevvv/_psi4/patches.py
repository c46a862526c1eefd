"""Everything that the plugin changes in Psi4, each with its reason.

At the import, for good:

- the functions in `_NEEDED` and `_HELPFUL` below;
- Psi4's table of options, which gets ours (`settings/options.py`);
- Psi4's tables of methods, functionals and extrapolations, which get ours. The entries `scf` and SAPT(DFT) are wrapped,
  because both can be given one of our functionals (`drivers/procedures.py`).

On our own wavefunctions only:

- the steps of the SCF and `V_potential`, to add our parts (`scf/hook.py`), and `c1_deep_copy`, to keep them;
- `jk`, `set_jk` and `initialize_jk`, to switch between our integrals and Psi4's (`scf/switch.py`);
- the products, the CPHF solver and the step of SOSCF, because Psi4's lack our parts (`response/hook.py`);
- the grid of the VBase, which is emptied while we integrate (`scf/host_potential.py`);
- the entries of DIIS, which are corrected after an exact build (`scf/diis.py`).

For the length of one of our jobs:

- `BasisSet.construct_from_pydict`, which would leave a ghost its ECP (`system/ghosts.py`);
- the set-up of PCM and of ddX, for a sound cavity and a grid that does not turn (`system/continuum.py`);
- `build_superfunctional`, to switch Psi4's VV10 off before the wavefunction is made (`settings/methods.py`);
- `gradient` and `AtomicComputer.compute`, to count steps on a terminal (`drivers/jobs.py`);
- optking's `calculations_needed`, so that it takes a Hessian from the user's file (`drivers/optimiser.py`);
- `OEProp`, for our MBIS (`drivers/charges.py`);
- TDDFT's two solvers and their guess, since ours can take cheap products (`response/excitations.py`).
"""

import gc
import pkgutil
from collections.abc import Callable
from typing import Any

from psi4 import core

from .drivers import charges, differences, entry_points, jobs, planning, procedures, thermochemistry
from .response import excitations, stability
from .settings import options
from .system import seams

# Each wrapper is called with Psi4's function and its arguments. Our methods refuse to run if one of these is gone.
_NEEDED: dict[str, Callable[..., Any]] = {
    # A job of ours keeps its molecule in the frame of external charges, and leaves nothing behind if it fails.
    **{
        f"driver.driver:{name}": jobs.whole_job
        for name in ("energy", "properties", "gradient", "hessian", "frequency", "optimize")
    },
    # Every SCF passes here. Ours need their ghosts without ECPs, a sound solvent, and FOLLOW for DFT.
    "driver.procrouting.proc:scf_helper": entry_points.scf_helper,
    # The wavefunction gets our parts.
    "driver.procrouting.proc:scf_wavefunction_factory": entry_points.wavefunction_factory,
    # A SuperFunctional cannot hold the term, so these three refuse the routes that would run on one alone.
    "driver.procrouting.dft:build_superfunctional": entry_points.build_superfunctional,
    "core:VBase.build": entry_points.build_potential,
    "core:HF.initialize": entry_points.initialize,
    # Nor can it hold Laikov's exchange.
    "core:SuperFunctional.compute_functional": entry_points.compute_functional,
    # The gradient and the Hessian get our parts.
    "core:scfgrad": entry_points.scfgrad,
    "core:scfhess": entry_points.scfhess,
    # It drops dft_functional in an extrapolation, and ref_wfn in finite differences.
    "driver.task_planner:task_planner": planning.planned,
    # A step between displaced energies is refused.
    "driver.driver_findif:FiniteDifferenceComputer.get_results": differences.checked_results,
    # It would take too small a symmetry number for an optimised geometry.
    "driver.driver:vibanal_wfn": thermochemistry.analysed,
    # tdscf(wavefunction) passes none of our procedures. It needs our refusals in the place of Psi4's, and our solver.
    "driver.procrouting.response.scf_response:_validate_tdscf": excitations.validate,
    "driver.procrouting.response.scf_response:_solve_loop": excitations.solve_loop,
}
# Without one of these, a job takes Psi4's own route, which is slower or stops.
_HELPFUL: dict[str, Callable[..., Any]] = {
    "driver.wrapper_database:database": jobs.whole_job,
    **{f"driver.frac:{name}": jobs.whole_job for name in ("frac_traverse", "frac_nuke", "ip_fitting")},
    # Its MBIS is slow.
    "driver.p4util.util:oeprop": charges.oeprop,
    # It would erase our options.
    "core:clean_options": options.cleaned,
    # It would take displaced SCFs for a solvent or for relativity.
    "driver.task_planner:negotiate_derivative_type": planning.negotiated,
    # Displaced SCFs start from the reference, whose orbitals are returned.
    "driver.driver_findif:FiniteDifferenceComputer.compute": differences.compute,
    "driver.driver_findif:FiniteDifferenceComputer.get_psi_results": differences.with_orbitals,
    # Displacements and fragments run as QCSchema jobs, which fail on stability eigenvalues in symmetry blocks.
    "driver.schema_wrapper:_serial_translation": stability.serialised,
}


def apply() -> None:
    options.register()
    replacements: list[Any] = []
    for path, wrapper in (_NEEDED | _HELPFUL).items():
        module, _, member = path.partition(":")
        classes, _, name = member.rpartition(".")
        try:
            owner = pkgutil.resolve_name(f"psi4.{module}:{classes}")
            replacement = seams.around(getattr(owner, name), wrapper)
        except (ImportError, AttributeError):
            if path in _NEEDED:
                seams.missing.append(member)
            continue
        setattr(owner, name, staticmethod(replacement) if owner is core.VBase else replacement)
        replacements.append(replacement)
    _replace_copies(replacements)
    procedures.register()


def _replace_copies(replacements: list[Any]) -> None:
    """An input file has copied Psi4's names before it imports the plugin, and so may a module."""
    by_identity = {id(replacement.__wrapped__): replacement for replacement in replacements}
    for referrer in gc.get_referrers(*(replacement.__wrapped__ for replacement in replacements)):
        if isinstance(referrer, dict) and "__builtins__" in referrer:
            referrer.update({key: by_identity[id(old)] for key, old in referrer.items() if id(old) in by_identity})
