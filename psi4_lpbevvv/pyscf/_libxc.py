"""PySCF's library of functionals, with one more name: Laikov's exchange.

PySCF evaluates every functional through `mf._numint.libxc`, so this puts the exchange on PySCF's own points, for
molecules and cells, in all derivatives. Any other integrator stops at the unknown name, and cannot lose the exchange.
"""

import re
from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf.dft import libxc, numint

from .._functionals import LAIKOV, LAIKOVS_HOLE
from .._semilocal import hole

_TERM = re.compile(rf"(?<=\+)\s*{LAIKOVS_HOLE}(?=\s*(?:[,+]|$))", re.IGNORECASE)
_STAND_IN = " 0*GGA_X_PBE"  # It keeps the functional a GGA.
_HIGHEST_ORDER = 2
# The functions whose answer is the same for the stand-in as for Laikov's exchange.
_QUESTIONS = (
    *("xc_type", "is_lda", "is_gga", "is_meta_gga", "needs_laplacian"),
    *("is_hybrid_xc", "hybrid_coeff", "rsh_coeff", "is_nlc", "nlc_coeff"),
)


class LibraryWithHole:
    """Stands in for the module `library`, whose functions take a functional's name first."""

    def __init__(self, library: Any) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._library, name)
        if name in _QUESTIONS:
            return _for_the_rest(found)
        return _refusing_the_hole(found, name) if callable(found) and not isinstance(found, type) else found

    def max_deriv_order(self, xc_code: str) -> int:
        order: int = self._library.max_deriv_order(_rest(xc_code))
        return min(order, _HIGHEST_ORDER) if _has_hole(xc_code) else order

    def test_deriv_order(self, xc_code: str, deriv: int, raise_error: bool = False) -> bool:
        if not (_has_hole(xc_code) and deriv > _HIGHEST_ORDER):
            return bool(self._library.test_deriv_order(_rest(xc_code), deriv, raise_error))
        if raise_error:
            raise NotImplementedError(
                "psi4_lpbevvv: Laikov's exchange has no third derivatives. Take finite differences, or use the HJS "
                "hole: lpbevvv-hjs or lpbevv-hjs."
            )
        return False

    def xc_reference(self, xc_code: str) -> list[str]:
        references: list[str] = self._library.xc_reference(_rest(xc_code))
        return [LAIKOV, *references] if _has_hole(xc_code) else references

    def eval_xc(
        self,
        xc_code: str,
        rho: Any,
        spin: int = 0,
        relativity: int = 0,
        deriv: int = 1,
        omega: Any = None,
        verbose: Any = None,
    ) -> Any:
        """The energy per electron and its derivatives, in Libxc's layout."""
        if _has_hole(xc_code):
            self.test_deriv_order(xc_code, deriv, raise_error=True)
        values = self._library.eval_xc(_rest(xc_code), rho, spin, relativity, deriv, omega, verbose)
        energy, first, second, _ = values
        if not _has_hole(xc_code) or not len(energy):
            return values
        densities = np.reshape(np.asarray(rho, dtype=float), (spin + 1, -1, len(energy)))
        total, omega = densities[:, 0].sum(axis=0), abs(self.rsh_coeff(xc_code)[0] if omega is None else omega)
        for s, density in enumerate(densities):
            sigma = np.einsum("xp,xp->p", density[1:4], density[1:4])
            ours = (hole.exchange_of_spin if spin else hole.exchange)(density[0], sigma, omega, deriv)
            energy += np.divide(ours[0], total, out=np.zeros_like(total), where=total > 0.0)
            # With two spins, α has the first column of each derivative, and β the last.
            for target, row in zip((*(first or ())[:2], *(second or ())[:3]), ours[1:], strict=False):
                target[(..., -s) if spin else ...] += row
        return values

    def eval_xc1(self, xc_code: str, rho: Any, spin: int = 0, deriv: int = 1, omega: Any = None) -> Any:
        """The energy per electron and its derivatives, as the rows of one array."""
        if not _has_hole(xc_code):
            return self._library.eval_xc1(xc_code, rho, spin, deriv, omega)
        converter = libxc.define_xc_(SimpleNamespace(), self.eval_xc, self.xc_type(xc_code))
        return converter.eval_xc1(xc_code, rho, spin, deriv, omega)

    def eval_xc_eff(self, xc_code: str, rho: Any, deriv: int = 1, omega: Any = None, spin: int | None = None) -> Any:
        """The derivatives of one order in ρ, ∇ρ and τ. Those of order zero are the energy per electron."""
        if not _has_hole(xc_code):
            return self._library.eval_xc_eff(xc_code, rho, deriv, omega, spin)
        integrator = numint.NumInt()
        integrator.libxc = self
        return integrator.eval_xc_eff(xc_code, rho, deriv, omega, spin=spin)[deriv]


def _has_hole(xc_code: object) -> bool:
    return isinstance(xc_code, str) and bool(_TERM.search(xc_code))


def _rest(xc_code: Any) -> Any:
    """Only one whole term is ours. PySCF refuses any other use of the name."""
    return _TERM.sub(_STAND_IN, xc_code, count=1) if isinstance(xc_code, str) else xc_code


def _for_the_rest(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*map(_rest, arguments), **{name: _rest(value) for name, value in keywords.items()})

    return call


def _refusing_the_hole(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        if any(map(_has_hole, (*arguments, *keywords.values()))):
            raise NotImplementedError(
                f"psi4_lpbevvv: {name}() knows only Libxc's functionals, and {LAIKOVS_HOLE} is not one. Use eval_xc(), "
                "eval_xc1() or eval_xc_eff(), or the HJS hole: lpbevvv-hjs or lpbevv-hjs."
            )
        return function(*arguments, **keywords)

    return call


# To choose an auxiliary basis, density_fit() and COSX() ask the module and not the object. No other name is affected.
libxc.is_hybrid_xc = wraps(libxc.is_hybrid_xc)(_for_the_rest(libxc.is_hybrid_xc))
