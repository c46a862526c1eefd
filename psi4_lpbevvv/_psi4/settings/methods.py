"""The plugin's methods. Each is a semilocal functional that Psi4 computes, and most have a nonlocal term."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Literal

from psi4 import ValidationError, core
from psi4.driver.procrouting import dft

from ..._functionals import FUNCTIONALS, Functional
from ..system import overrides
from ..system.seams import replaced
from . import options

FAST = "-fast"
INCOMPLETE = "Without the nonlocal term that psi4_lpbevvv adds"
_WITHOUT_HOLE = "Without the short-range exchange, of Laikov's hole, that psi4_lpbevvv adds"
_DAMPING_OPTIONS = ("DFT_VV10_B", "DFT_VV10_C", "NL_DISPERSION_PARAMETERS")


@dataclass(frozen=True)
class OwnMethod(Functional):
    """A functional that Psi4 does not have."""

    uses_psi4_grid = False
    has_term = True

    @property
    def definition(self) -> dict[str, Any]:
        """For Psi4's table of functionals, which its driver consults before it gets to the SCF.

        The description marks whatever Psi4 builds from this entry, or from a copy of it, as not to be run.
        """
        return {
            "name": self.name,
            "x_functionals": {name: {} for name in self._exchange_in_libxc},
            "c_functionals": {self.correlation: {}},
            "description": f"    {INCOMPLETE}\n",
        }

    @property
    def _exchange_in_libxc(self) -> tuple[str, ...]:
        return () if self.has_laikovs_hole else (self.exchange,)

    def damping(self) -> tuple[float, float]:
        self.range_separation()  # Only to refuse a bad value.
        return options.damping(self.b, self.c)

    def range_separation(self) -> float:
        return options.range_separation(self.omega) if self.omega else 0.0

    def is_double_hybrid(self) -> bool:
        return overrides.changed("DFT_ALPHA_C") and bool(core.get_option("SCF", "DFT_ALPHA_C"))

    @contextmanager
    def semilocal(self) -> Iterator[Any]:
        """What to give Psi4's wavefunction factory, within this context."""
        omega = self.range_separation()
        with overrides.hidden("DFT_OMEGA", *_DAMPING_OPTIONS):
            yield lambda _name, _points, _derivative, restricted: self._superfunctional(omega, restricted)

    def _superfunctional(self, omega: float, restricted: bool) -> Any:
        functional = core.SuperFunctional.blank()
        for name in self._exchange_in_libxc:
            exchange = core.LibXCFunctional("XC_" + name, restricted)
            if omega:
                exchange.set_omega(omega)
            functional.add_x_functional(exchange)
        if omega:
            functional.set_x_beta(1.0)
            functional.set_x_omega(omega)
        functional.add_c_functional(core.LibXCFunctional("XC_" + self.correlation, restricted))
        functional.set_name(self.name.upper())
        functional.set_description(f"    {self.exchange} + {self.correlation} + nonlocal correlation\n")
        functional.set_citation(f"    {self.citation}\n")
        return functional


@dataclass(frozen=True)
class FastMethod:
    """One of Psi4's functionals, by name, or a user's, as a dictionary, computed here with any VV10 term."""

    name: str
    base: str | dict[str, Any]
    kernel = "vv10"
    citation = ""
    uses_psi4_grid = True
    has_laikovs_hole: ClassVar[Literal[False]] = False

    @property
    def definition(self) -> dict[str, Any]:
        return dft.functionals[self.base]  # type: ignore[no-any-return]

    def damping(self) -> tuple[float, float] | None:
        """b and C of its term. Psi4 applies its options itself, so they mean what they mean for the plain name."""
        options.damping(1.0, 1.0)  # Only to refuse bad values, which Psi4 would take.
        functional = self._built()
        if functional.is_x_lrc():
            options.range_separation(1.0)  # Likewise.
        if functional.needs_vv10() and functional.vv10_b() <= 0.0:
            raise ValidationError(f"psi4_lpbevvv: the VV10 term of {self.name} needs a positive b. Set DFT_VV10_B.")
        return (functional.vv10_b(), functional.vv10_c()) if functional.needs_vv10() else None

    @property
    def has_term(self) -> bool:
        return bool(self._built().needs_vv10())

    def is_double_hybrid(self) -> bool:
        return bool(self._built().is_c_hybrid())

    @contextmanager
    def semilocal(self) -> Iterator[Any]:
        """Psi4's VV10 goes off before the wavefunction is made, which sizes its arrays by the functional."""
        build = dft.build_superfunctional

        def without_vv10(*args: Any, **kwargs: Any) -> Any:
            functional, dispersion = build(*args, **kwargs)
            if not core.get_option("SCF", "DFT_GRAC_SHIFT"):  # GRAC needs a GGA's arrays, which VV10 gives an LDA.
                switch_off_vv10(functional)
            _keep_omega_with_tweaks(functional, self.base if isinstance(self.base, dict) else self.definition)
            return functional, dispersion

        with replaced(dft, "build_superfunctional", without_vv10):
            yield self.base

    def _built(self) -> Any:
        return dft.build_superfunctional(self.base, True)[0]


Method = OwnMethod | FastMethod

METHODS: dict[str, Method] = {}
"""The methods that have been registered, by name."""


def superfunctional(method: Method, polarised: bool) -> Any:
    """The semilocal part under the present options. It has no GRAC correction."""
    with method.semilocal() as functional:
        return dft.build_superfunctional(functional, not polarised)[0]


def _keep_omega_with_tweaks(functional: Any, definition: dict[str, Any]) -> None:
    """Psi4 sets a tweak and a range separation in two calls, each of which can undo the other. This sets both."""
    entries = definition.get("xc_functionals", {}) | definition.get("x_functionals", {})
    by_option = overrides.changed("DFT_OMEGA") and functional.is_x_lrc()
    for name, entry in entries.items():
        if "tweak" in entry and (by_option or "omega" in entry):
            if not isinstance(entry["tweak"], dict):
                raise ValidationError("psi4_lpbevvv: beside a range separation, give a tweak as a dictionary.")
            for component in (*functional.x_functionals(), *functional.c_functionals()):
                if component.name() == f"XC_{name.upper()}":
                    component.set_tweak(entry["tweak"] | {"_omega": component.omega()}, True)


def switch_off_vv10(functional: Any) -> None:
    """The term must not count twice. With b above zero, DFT_VV10_POSTSCF would switch Psi4's on again."""
    functional.set_lock(False)
    functional.set_vv10_b(0.0)
    functional.set_do_vv10(False)
    functional.set_lock(True)


def mark_as_incomplete(functional: Any, method: Method) -> None:
    """A wavefunction's functional must not pass for the whole method."""
    switch_off_vv10(functional)
    lacking = (INCOMPLETE, _WITHOUT_HOLE) if method.has_laikovs_hole else (INCOMPLETE,)
    functional.set_description(functional.description() + "".join(f"    {line}\n" for line in lacking))


def lacks_exchange(functional: Any) -> bool:
    return _WITHOUT_HOLE in functional.description()


def lacks_term(functional: Any) -> bool:
    return INCOMPLETE in functional.description()


def candidates() -> list[Method]:
    """Our own methods, and NAME-fast for each of Psi4's functionals."""
    own = (OwnMethod(**asdict(functional)) for functional in FUNCTIONALS.values())
    return [*own, *(FastMethod(name + FAST, name) for name in dft.functionals)]


def find(functional: Any) -> Method | None:
    """The method behind a name or a dft_functional argument, if it is ours."""
    if isinstance(functional, str):
        return METHODS.get(functional.lower())
    if not isinstance(functional, dict):
        return None
    name = str(functional.get("name", "")).lower()
    if isinstance(own := METHODS.get(name), OwnMethod) and functional == own.definition:
        return own
    if name.endswith(FAST):
        # Psi4 refuses a dictionary that is named like one of its methods, and those now include NAME-fast.
        return FastMethod(name, {**functional, "name": f"{name.removesuffix(FAST)} (fast)"})
    return None
