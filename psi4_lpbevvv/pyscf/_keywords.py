"""The keywords of fast() and KS(), checked."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from .._functionals import FUNCTIONALS, Functional
from .._nonlocal.model.parameters import Parameters, require_positive
from .._nonlocal.plan import Request
from .._nonlocal.summation import DEFAULT_TOLERANCE, require_algorithm, require_tolerance

_NUMBERS = ("b", "c", "beta", "alpha", "rho_cutoff")


@dataclass(frozen=True)
class Keywords:
    """`method` is the one that KS() was given. `parameters` has those fields of Parameters that the user gave."""

    method: Functional | None
    parameters: dict[str, Any]
    algorithm: str
    tolerance: float
    df_basis: str

    @classmethod
    def checked(cls, method: Functional | None, arguments: dict[str, Any]) -> "Keywords":
        """From all the arguments of one of the two functions."""
        given = {name: value for name, value in arguments.items() if value is not None}
        parameters: dict[str, Any] = {name: require_positive(name, given[name]) for name in _NUMBERS if name in given}
        if "kernel" in given:
            parameters["kernel"] = str(given["kernel"]).lower()
        tolerance = require_tolerance("tolerance", given.get("tolerance", DEFAULT_TOLERANCE))
        algorithm, df_basis = str(given.get("algorithm", "")).lower(), str(given.get("df_basis", ""))
        return cls(method, parameters, algorithm, tolerance, df_basis)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to version 0.3.0, lpbevvv and lpbevv had the HJS hole. A stored object keeps its functional."""
        method = state["method"]
        if method and not method.has_laikovs_hole and (renamed := FUNCTIONALS.get(f"{method.name}-hjs")):
            message = f"psi4_lpbevvv: this {method.name} was stored with the HJS hole, and goes on as {renamed.name}."
            warnings.warn(message, stacklevel=2)
            state = state | {"method": renamed}
        vars(self).update(state)

    def after(self, earlier: "Keywords") -> "Keywords":
        """New keywords for an object that already has our term leave the rest of its functional as it is."""
        return replace(self, method=self.method or earlier.method, parameters=earlier.parameters | self.parameters)

    def without_b_and_c(self) -> "Keywords":
        rest = {name: value for name, value in self.parameters.items() if name not in ("b", "c")}
        return replace(self, parameters=rest)

    def request(self, of_functional: Parameters) -> Request:
        parameters = replace(of_functional, **self.parameters)
        if self.algorithm:
            require_algorithm(self.algorithm, parameters)
        return Request(parameters, self.algorithm, self.tolerance)
