"""The keywords of fast() and KS(), checked."""

from dataclasses import dataclass, replace
from typing import Any

from .._functionals import Functional
from .._model.parameters import Parameters, require_positive
from .._plan import Request
from .._summation import DEFAULT_TOLERANCE, require_algorithm, require_tolerance

_NUMBERS = ("b", "c", "beta", "alpha", "rho_cutoff")
_KEYWORDS = ("kernel", "algorithm", *_NUMBERS, "tolerance", "df_basis")


@dataclass(frozen=True)
class Settings:
    """Without a `functional` of ours, the term is that of PySCF's functional, whichever is set when it is used."""

    functional: Functional | None
    given: tuple[tuple[str, Any], ...]  # Of the parameters.
    algorithm: str
    tolerance: float
    df_basis: str

    @classmethod
    def of(cls, functional: Functional | None, keywords: dict[str, Any]) -> "Settings":
        if unknown := sorted(keywords.keys() - set(_KEYWORDS)):
            raise TypeError(f"Unknown keyword {', '.join(unknown)}. The keywords are {', '.join(_KEYWORDS)}.")
        words = {name: value for name, value in keywords.items() if value is not None}
        given: list[tuple[str, Any]] = [
            (name, require_positive(name, words[name])) for name in _NUMBERS if name in words
        ]
        given += [("kernel", str(words["kernel"]).lower())] if "kernel" in words else []
        tolerance = require_tolerance("tolerance", words.get("tolerance", DEFAULT_TOLERANCE))
        algorithm, df_basis = str(words.get("algorithm", "")).lower(), str(words.get("df_basis", ""))
        return cls(functional, tuple(given), algorithm, tolerance, df_basis)

    def after(self, earlier: "Settings | None") -> "Settings":
        """New keywords for an object that already has our term leave the rest of its functional as it is."""
        if earlier is None:
            return self
        given = dict(earlier.given) | dict(self.given)
        return replace(self, functional=self.functional or earlier.functional, given=tuple(given.items()))

    def request(self, coefficients: Any) -> Request:
        """`coefficients` are what PySCF has for its functional: ((b, C), share) for each nonlocal part."""
        if self.functional:
            own = Parameters(self.functional.kernel, self.functional.b, self.functional.c)
        elif len(coefficients) == 1 and coefficients[0][1] == 1:
            own = Parameters("vv10", *map(float, coefficients[0][0]))
        else:
            raise NotImplementedError(
                "psi4_lpbevvv: this functional scales its VV10 term, or mixes several, and only one whole term can be "
                "computed here. Run it without fast()."
            )
        parameters = replace(own, **dict(self.given))
        if self.algorithm:
            require_algorithm(self.algorithm, parameters)
        names_basis = self.df_basis and parameters.separable
        return Request(parameters, self.algorithm or ("df" if names_basis else ""), self.tolerance)
