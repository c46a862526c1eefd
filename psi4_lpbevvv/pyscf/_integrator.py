"""What molecules and cells share of `mf._numint`, PySCF's numerical integrator: the term's parameters, and its cache.

All copies and wrappers of one SCF object have the same integrator.
"""

import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from .._functionals import Functional
from .._nonlocal.model.parameters import Parameters, require_positive
from .._nonlocal.plan import Request
from ._call_state import CallState
from ._keywords import Keywords
from ._libxc import LibraryWithHole
from ._mixins import Mixin, copy_with

Term = TypeVar("Term")
Coefficients = tuple[tuple[tuple[float, float], float], ...]
"""As PySCF has them: ((b, C), share) for each nonlocal part of a functional."""
_HIDDEN = CallState[bool]("hidden")


class Integrator(Mixin):
    """A mixin for any of PySCF's integrators."""

    keywords: Keywords

    @classmethod
    def around(cls, numint: Any, keywords: Keywords) -> Any:
        """A copy of an integrator, with all that the user has set on it."""
        if isinstance(numint, Integrator):
            keywords = keywords.after(numint.keywords)
        elif not getattr(type(numint), "nr_nlc_vxc", numint.is_nlc).__module__.startswith("pyscf."):
            raise _own_routine_error()
        out = copy_with(cls, numint)
        out.keywords = keywords
        vars(out).pop("_cache", None)
        return out

    @property
    def libxc(self) -> Any:
        library = vars(self).get("libxc") or super().libxc  # type: ignore[misc]
        method = self.keywords.method
        return LibraryWithHole(library) if method and method.has_laikovs_hole else library

    @libxc.setter
    def libxc(self, library: Any) -> None:
        vars(self)["libxc"] = library

    @property
    def nlc_coeff(self) -> Callable[[str], Coefficients]:
        """PySCF's function from a functional's name to its b and C. Scripts replace it to set those."""
        return partial(_coefficients_for_caller, self._source_of_coefficients(self.keywords.method), self.keywords)

    @nlc_coeff.setter
    def nlc_coeff(self, function: Callable[[str], Coefficients]) -> None:
        vars(self)["nlc_coeff"] = function
        self.keywords = self.keywords.without_b_and_c()  # The later setting wins.

    @nlc_coeff.deleter
    def nlc_coeff(self) -> None:
        del vars(self)["nlc_coeff"]

    def request(self, xc_code: str, method: Functional | None) -> Request:
        """The term of PySCF's functional, or of a method of ours, with the user's changes as they are now."""
        if "nr_nlc_vxc" in vars(self):
            raise _own_routine_error()
        parts = self._source_of_coefficients(method)(xc_code)
        if len(parts) != 1 or parts[0][1] != 1:
            raise NotImplementedError(
                "psi4_lpbevvv: this functional scales its VV10 term, or mixes several, and only one whole term can be "
                "computed here. Run it without fast()."
            )
        b, c = map(require_positive, ("b", "c"), parts[0][0])
        return self.keywords.request(Parameters(method.kernel if method else "vv10", b, c))

    @property
    def hides_the_term(self) -> bool:
        return bool(_HIDDEN.get(self))

    def hiding_the_term(self) -> AbstractContextManager[None]:
        """While PySCF does the rest of a step, the functional tells this thread that it has no nonlocal part."""
        return _HIDDEN.set(self, True)

    def cached_term(self, key: object, make: Callable[[], Term]) -> Term:
        """The calling thread's last term, unless the key has changed. A term holds a density, so none is shared."""
        cache = vars(self).setdefault("_cache", threading.local())
        if not vars(cache) or cache.key != key:
            self.release_term()  # Its memory is needed.
            cache.term, cache.key = make(), key
        return cache.term  # type: ignore[no-any-return]

    def release_term(self) -> None:
        if "_cache" in vars(self):
            vars(vars(self)["_cache"]).clear()

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()  # type: ignore[misc,unused-ignore]
        return {name: value for name, value in state.items() if name != "_cache"}

    def _source_of_coefficients(self, method: Functional | None) -> Callable[[str], Coefficients]:
        if "nlc_coeff" in vars(self):
            return vars(self)["nlc_coeff"]  # type: ignore[no-any-return]
        of_pyscf = super().nlc_coeff  # type: ignore[misc]
        return partial(_coefficients_of_method, method, of_pyscf) if method else of_pyscf  # type: ignore[no-any-return]


def names_the_added_term(xc_code: str) -> bool:
    """Whether `xc_code` is the value of `mf.nlc` that adds a term to a functional without one, as KS() does."""
    return str(xc_code).lower() == "vv10"


def _coefficients_of_method(method: Functional, of_pyscf: Callable[[str], Coefficients], xc_code: str) -> Coefficients:
    return (((method.b, method.c), 1.0),) if names_the_added_term(xc_code) else of_pyscf(xc_code)


def _coefficients_for_caller(source: Callable[[str], Coefficients], keywords: Keywords, xc_code: str) -> Coefficients:
    """A script may read b and C. PySCF itself asks only to run its own VV10, so each route that we miss stops here."""
    if sys._getframe(1).f_globals.get("__name__", "").startswith("pyscf."):
        raise NotImplementedError(
            "psi4_lpbevvv: this route would use PySCF's VV10 kernel in the place of ours. Make gradients, Hessians "
            "and response from the object itself, as with mf.Gradients(), mf.Hessian() and mf.gen_response()."
        )
    given = keywords.parameters
    return tuple(((given.get("b", b), given.get("c", c)), share) for (b, c), share in source(xc_code))


def _own_routine_error() -> NotImplementedError:
    return NotImplementedError(
        "psi4_lpbevvv: mf._numint has an nr_nlc_vxc of your own, and our term would take its place. Run it without "
        "fast(), or set b and C through mf._numint.nlc_coeff."
    )
