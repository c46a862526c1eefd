"""What the SCF objects of molecules and of cells share: how they get our term, and how they find its parameters."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from pyscf import dft

from .._functionals import Functional
from .._nonlocal.plan import Request
from ._integrator import Integrator
from ._keywords import Keywords
from ._mixins import Mixin, copy_with

# An add-on that replaces one of these on an object goes on calling that object, which builds its own term.
_CAN_BUILD_THE_TERM = (
    *("get_veff", "energy_elec", "energy_tot", "gen_response", "kernel", "scf"),
    *("nuc_grad_method", "Gradients", "Hessian"),
)
_RESULTS = ("nonlocal", "e6", "c6")


class MeanField(Mixin):
    """The base of the mixins for Kohn-Sham objects."""

    _numint: Any

    def do_nlc(self) -> bool:
        if not isinstance(self._numint, Integrator):
            self._require_supported()
            raise NotImplementedError("psi4_lpbevvv: mf._numint was replaced, and our term with it. Call fast() last.")
        return not self._numint.hides_the_term and bool(super().do_nlc())  # type: ignore[misc]

    def reset(self, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(self._numint, Integrator):
            self._numint.release_term()
        return super().reset(*arguments, **keywords)  # type: ignore[misc]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        self._opt = {None: None}  # PySCF leaves None, and then fails at the first range-separated exchange.

    def _require_supported(self) -> None:
        raise NotImplementedError

    def _method_in_use(self: Any) -> Functional | None:
        """The method that KS() was given, until `xc` becomes a functional that brings its own term."""
        return None if self._numint.is_nlc(self.xc) else self._numint.keywords.method  # type: ignore[no-any-return]

    def _nonlocal_request(self: Any) -> Request:
        xc_code = self.xc if self._numint.is_nlc(self.xc) else self.nlc
        return self._numint.request(xc_code, self._method_in_use())  # type: ignore[no-any-return]

    def _forget_results(self: Any) -> None:
        for name in _RESULTS:
            self.scf_summary.pop(name, None)


def with_our_term(mf: Any, mixin: type[MeanField], integrator: type[Integrator], keywords: Keywords) -> Any:
    """A copy of a Kohn-Sham object, with these mixins on it and on its integrator."""
    if not isinstance(mf, dft.rks.KohnShamDFT):
        raise TypeError(f"psi4_lpbevvv: fast() takes a Kohn-Sham object of PySCF's, not {type(mf).__name__}.")
    out = copy_with(mixin, mf)
    out._require_supported()
    gains_images = hasattr(mf, "cell") and not isinstance(mf, mixin)
    if (replaced := [name for name in _CAN_BUILD_THE_TERM if name in vars(mf)]) and (
        keywords.parameters or gains_images
    ):
        raise NotImplementedError(
            f"psi4_lpbevvv: mf.{replaced[0]} was replaced, and may go on using the nonlocal term that mf has now. "
            "Call fast() first, and apply the add-on to its result."
        )
    out._numint = integrator.around(mf._numint, keywords)
    # An add-on's function reads the summary of the object that it was put on. Otherwise the results are kept apart.
    if not any(inspect.isroutine(value) or isinstance(value, partial) for value in vars(mf).values()):
        out.scf_summary = dict(mf.scf_summary)
    if "get_fock" in vars(mf):
        out.get_fock = partial(_fock_by_add_on, out, mf.get_fock)
    if not out.do_nlc():
        raise ValueError(f"psi4_lpbevvv: {mf.xc} has no VV10 term. Set mf.xc, or mf.nlc, before fast(mf).")
    out._nonlocal_request()  # Bad keywords are refused now.
    if "_scf" in vars(mf):  # newton() keeps the object that makes its Fock matrices.
        out._scf = with_our_term(mf._scf, mixin, integrator, keywords)
        for name in ("_numint", "scf_summary"):
            if getattr(mf, name) is getattr(mf._scf, name):
                setattr(out._scf, name, getattr(out, name))
    return out


def _fock_by_add_on(
    mf: Any,
    get_fock: Callable[..., Any],
    h1e: Any = None,
    s1e: Any = None,
    vhf: Any = None,
    dm: Any = None,
    *more: Any,
    **named: Any,
) -> Any:
    """An add-on's get_fock() would take what is missing from the object that it was put on, which has another term."""
    dm = mf.make_rdm1() if dm is None else dm
    vhf = mf.get_veff(mf.mol, dm) if vhf is None else vhf
    return get_fock(mf.get_hcore() if h1e is None else h1e, s1e, vhf, dm, *more, **named)
