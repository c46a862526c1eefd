"""Our wrappers of the functions through which Psi4 runs an SCF. For any other job, each calls the original."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from psi4 import ValidationError, core

from ..derivatives.gradient import analytic_gradient
from ..derivatives.hessian import analytic_hessian
from ..response import stability
from ..response.hook import ResponseHook
from ..scf import guess, host_potential, trajectory, warm_start
from ..scf.hook import ScfHook, hook_of
from ..scf.job import Assembly, assembled
from ..scf.origin import Origin
from ..settings import methods, refusals
from ..system import continuum, ghosts, seams
from . import charges


def scf_helper(original: Callable[..., Any], name: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs.get("write_orbitals", True) is True:
        guess.note_stored_orbitals(kwargs.get("molecule") or core.get_active_molecule())
    if not (methods.find(name) or methods.find(kwargs.get("dft_functional"))):
        return original(name, *args, **kwargs)
    with (
        ghosts.without_ecps(),
        stability.following_allowed(),
        continuum.mended(for_gradient=False),
        charges.with_our_mbis(),
    ):
        wavefunction = original(name, *args, **kwargs)
    warm_start.remember(wavefunction)
    if kwargs.get("post_scf", True) or wavefunction.functional().is_c_hybrid():
        ScfHook.release_latest()  # The correlated step that follows budgets from all the memory.
    return wavefunction


def wavefunction_factory(original: Callable[..., Any], name: Any, ref_wfn: Any, reference: str, **kwargs: Any) -> Any:
    method = methods.find(name)
    if method is None:
        return original(name, ref_wfn, reference, **kwargs)
    ScfHook.release_latest()  # That of BASIS_GUESS, for one.
    settings = refusals.checked_settings(method)
    refusals.check_reference(method.name, reference)
    refusals.check_molecule(ref_wfn.molecule())
    refusals.check_size(ref_wfn.molecule())
    origin = Origin(method, ref_wfn.molecule(), kwargs)
    core.prepare_options_for_module("SCF")
    assembly = assembled(method, settings, ref_wfn.basisset(), spins=2 if reference.startswith("U") else 1)
    with method.semilocal() as functional, ExitStack() as stack:
        if layout := assembly.job.layout:
            stack.enter_context(host_potential.built_without_grid(layout))
        wavefunction = original(functional, ref_wfn, reference, **kwargs)
    if "DF" in core.get_global_option("SCF_TYPE"):
        refusals.check_fitting_basis(wavefunction.basisset(), wavefunction.get_basisset("DF_BASIS_SCF"))
    if settings.has_term:
        methods.mark_as_incomplete(wavefunction.functional(), method)
    hook = _equipped(wavefunction, assembly, origin)
    hook.is_warm = warm_start.give_guess(wavefunction, kwargs) or trajectory.give_guess(wavefunction, kwargs)
    if layout and assembly.job.host:
        assembly.job.host.empty()
    return wavefunction


def _equipped(wavefunction: Any, assembly: Assembly, origin: Origin) -> ScfHook:
    """Give a wavefunction our SCF and our response, and pass them on to its copy without symmetry."""
    scf, (job, _, _), original = ScfHook(wavefunction, assembly, origin), assembly, weakref.ref(wavefunction)
    ResponseHook(scf)

    def c1_deep_copy(basis: Any) -> Any:
        with origin.options_in_force():
            core.prepare_options_for_module("SCF")
            copy = type(original()).c1_deep_copy(original(), basis)  # type: ignore[union-attr]
            of_copy = Origin(job.method, copy.molecule(), origin.arguments())
            _equipped(copy, assembled(job.method, job.settings, basis, job.spins), of_copy)
        return copy

    seams.override(wavefunction, {"c1_deep_copy": c1_deep_copy})
    return scf


def build_superfunctional(original: Callable[..., Any], name: Any, *args: Any, **kwargs: Any) -> Any:
    if isinstance(name, str) and (method := methods.find(name)) and method.has_term:
        raise ValidationError(
            f"psi4_lpbevvv: a SuperFunctional cannot hold the nonlocal term of {name.lower()}, so this route would "
            "leave it out. Use energy(), gradient() or properties()."
        )
    built = original(name, *args, **kwargs)
    if methods.lacks_term(built[0]):
        raise ValidationError(
            f"psi4_lpbevvv: {built[0].name().lower()} was made from the entry of one of our methods in Psi4's "
            "table of functionals, or from wfn.functional(). Neither can hold the nonlocal term. Run the method "
            "by its name, or write a dictionary of your own whose name ends in -fast, and set LPBEVVV_KERNEL."
        )
    return built


def build_potential(original: Callable[..., Any], basis: Any, functional: Any, kind: str) -> Any:
    potential = original(basis, functional, kind)
    if kind != "SAP" and methods.lacks_term(functional):
        return host_potential.SemilocalOnly(lambda: potential)
    return potential


def compute_functional(original: Callable[..., Any], functional: Any, *args: Any, **kwargs: Any) -> Any:
    if methods.lacks_exchange(functional):
        raise ValidationError(
            f"psi4_lpbevvv: the SuperFunctional of {functional.name().lower()} cannot hold Laikov's exchange, so it "
            "would give the correlation alone. Use wfn.V_potential(), which holds all of the method."
        )
    return original(functional, *args, **kwargs)


def initialize(original: Callable[..., Any], wavefunction: Any) -> Any:
    _require_hook(wavefunction)
    return original(wavefunction)


def scfgrad(original: Callable[..., Any], wavefunction: Any) -> Any:
    hook = _require_hook(wavefunction)
    return analytic_gradient(hook) if hook else original(wavefunction)


def scfhess(original: Callable[..., Any], wavefunction: Any) -> Any:
    hook = _require_hook(wavefunction)
    return analytic_hessian(hook) if hook else original(wavefunction)


def _require_hook(wavefunction: Any) -> ScfHook | None:
    """The hook of a wavefunction of ours. One that only borrows our semilocal functional is refused."""
    hook = hook_of(wavefunction)
    if hook is None and isinstance(wavefunction, core.HF) and methods.lacks_term(wavefunction.functional()):
        raise ValidationError(
            "psi4_lpbevvv: this wavefunction was built from wfn.functional(), which cannot hold the nonlocal term. "
            "Build it with scf_wavefunction_factory(name, ...), under the method's name."
        )
    return hook
