"""The plugin's options: making them known to Psi4, and reading them."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from psi4 import ValidationError, core
from psi4.driver import p4util

from ..._nonlocal.model.parameters import KERNELS, RANGE_SEPARATIONS, Parameters, require_between, require_positive
from ..._nonlocal.summation import ALGORITHMS, DEFAULT_TOLERANCE, require_algorithm, require_tolerance
from ..._solvent.solvents import Solvent, radii_from, solvent_from
from ..system.overrides import changed

# Psi4 can register no floating-point option from Python, but a string option takes a number.
DEFAULTS: dict[str, str | list[str]] = {
    "LPBEVVV_KERNEL": "",
    "LPBEVVV_ALGORITHM": "",
    "LPBEVVV_DENSITY": "exact",
    "LPBEVVV_SEMILOCAL": "plugin",
    "LPBEVVV_JK": "plugin",
    "LPBEVVV_BETA": f"{Parameters.beta:g}",
    "LPBEVVV_ALPHA": f"{Parameters.alpha:g}",
    "LPBEVVV_FMM_TOLERANCE": f"{DEFAULT_TOLERANCE:g}",
    "DF_BASIS_LPBEVVV": "",
    "LPBEVVV_SOLVENT": "",
    "LPBEVVV_SOLVENT_OPTICAL": "",
    "LPBEVVV_SOLVENT_RADII": [],
}
NAMES = tuple(DEFAULTS)
SafeValues = dict[str, Callable[[Any], bool]]
# From give(). clean_options() must leave these alone: Psi4 calls it before each displacement of a finite
# difference, and afterwards sets again only the options that it knows.
_given: dict[str, str] = {}


@dataclass(frozen=True)
class Settings:
    """What the options ask for. An empty algorithm or basis leaves the choice to us."""

    has_term: bool
    parameters: Parameters
    algorithm: str
    tolerance: float
    fitting_basis: str
    post_scf: bool
    fitted_density: bool
    own_semilocal: bool
    own_jk: bool
    solvent: Solvent | None


def cleaned(clean_options: Callable[[], None]) -> None:
    """Have Psi4's clean_options() reset our options, where it would erase them."""
    clean_options()
    register()


def register() -> None:
    """Add our options to Psi4's. It has deprecated the switch for that, and without the switch this adds none."""
    table = core.get_options()
    if DEFAULTS.keys() <= set(core.get_global_option_list()) or not hasattr(table, "set_read_globals"):
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*set_read_globals")
        table.set_read_globals(True)
        for name, default in DEFAULTS.items():
            if isinstance(default, list):
                table.add_array(name)
            else:
                table.add_str_i(name, default, "")
        table.set_read_globals(False)


def give(values: Mapping[str, object]) -> None:
    """Set options without Psi4's table of them, which not every Psi4 lets us add to. None resets one."""
    if not isinstance(values, Mapping):
        raise ValidationError(f"psi4_lpbevvv: set_options takes a dictionary of options, not {values!r}.")
    named = {str(name).strip().upper(): value for name, value in values.items()}
    if unknown := sorted(named.keys() - DEFAULTS.keys()):
        raise ValidationError(
            f"psi4_lpbevvv: the plugin has no option {', '.join(unknown)}. Its options are {', '.join(NAMES)}. "
            "Give Psi4's own to psi4.set_options."
        )
    for name, value in named.items():
        if value is None:
            _given.pop(name, None)
        else:
            _given[name] = str(value)
        if name in core.get_global_option_list():  # An earlier `set` must not win.
            core.set_global_option(name, DEFAULTS[name])
            core.revoke_global_option_changed(name)


@contextmanager
def as_validation_error() -> Iterator[None]:
    """Report the lower layers' complaints about input in the way that Psi4 reports its own."""
    try:
        yield
    except ValueError as error:
        raise ValidationError(f"psi4_lpbevvv: {error}") from None


@cache
def of_scf() -> tuple[str, ...]:
    """The options that Psi4's SCF can read: its own, and the global ones."""
    return tuple(name for name in core.get_global_option_list() if core.option_exists_in_module("SCF", name))


def of_some_builds(name: str, default: Any) -> Any:
    """An SCF option that Psi4 has only if it was built with some add-on."""
    return core.get_option("SCF", name) if core.option_exists_in_module("SCF", name) else default


def first_unsafe(safe: SafeValues) -> str | None:
    """The name and the value of an SCF option that is not at a safe value."""
    values = {name: core.get_option("SCF", name) for name in safe if core.option_exists_in_module("SCF", name)}
    return next((f"{name} {value}" for name, value in values.items() if not safe[name](value)), None)


def mom_excites() -> bool:
    return bool(core.get_option("SCF", "MOM_START") and core.get_option("SCF", "MOM_OCC"))


def positive(name: str, default: float) -> float:
    """One of Psi4's SCF options, if the user has set it."""
    with as_validation_error():
        return require_positive(name, core.get_option("SCF", name)) if changed(name) else default


def own_values() -> dict[str, str]:
    return {name: _text(name) for name in NAMES}


@contextmanager
def own_overridden(values: Mapping[str, str]) -> Iterator[None]:
    """Put earlier values of the plugin's options in force."""
    differing = {name: value for name, value in values.items() if value != _text(name)}
    given, stash = dict(_given), p4util.OptionsState(*([n] for n in differing if n in core.get_global_option_list()))
    give(differing)
    try:
        yield
    finally:
        _given.clear()
        _given.update(given)
        stash.restore()


def kernel_cutoff() -> float:
    """The density below which the semilocal kernel is dropped."""
    return max(float(core.get_option("SCF", "DFT_V2_RHO_CUTOFF")), 0.0) if changed("DFT_V2_RHO_CUTOFF") else 0.0


def range_separation(default: float) -> float:
    if not changed("DFT_OMEGA"):
        return default
    with as_validation_error():
        return require_between("DFT_OMEGA", core.get_option("SCF", "DFT_OMEGA"), *RANGE_SEPARATIONS)


def damping(b: float, c: float) -> tuple[float, float]:
    """VV10's b and C, after the options that change them."""
    b, c = positive("DFT_VV10_B", b), positive("DFT_VV10_C", c)
    if not changed("NL_DISPERSION_PARAMETERS"):
        return b, c
    values = core.get_option("SCF", "NL_DISPERSION_PARAMETERS")
    if changed("DFT_VV10_B") or len(values) not in (1, 2):
        raise ValidationError("psi4_lpbevvv: Set either NL_DISPERSION_PARAMETERS, to [b] or [b, C], or DFT_VV10_B.")
    with as_validation_error():
        b, c, *_ = (require_positive("Each of NL_DISPERSION_PARAMETERS", value) for value in (*values, c))
    return b, c


def read(kernel: str, b_and_c: tuple[float, float] | None) -> Settings:
    """Read and check the options, for a method with this kernel and these parameters, or without a nonlocal term."""
    register()
    if b_and_c is None and _text("LPBEVVV_KERNEL"):
        raise ValidationError(
            "psi4_lpbevvv: LPBEVVV_KERNEL is set, but this functional has no VV10 term for it to act on. Choose one "
            "with a term (wb97m-v-fast, b3lyp-nl-fast), add one by setting DFT_VV10_B, or leave the kernel unset."
        )
    b, c = b_and_c or (Parameters.b, Parameters.c)
    cutoff = core.get_option("SCF", "DFT_VV10_RHO_CUTOFF") or sys.float_info.min
    with as_validation_error():
        parameters = Parameters(
            kernel=_choice("LPBEVVV_KERNEL", KERNELS) or kernel,
            b=b,
            c=c,
            beta=_number("LPBEVVV_BETA"),
            alpha=_number("LPBEVVV_ALPHA"),
            rho_cutoff=require_positive("DFT_VV10_RHO_CUTOFF", cutoff),
        )
        algorithm = _choice("LPBEVVV_ALGORITHM", ALGORITHMS)
        if algorithm:
            require_algorithm(algorithm, parameters)
        own_semilocal, own_jk = (
            _choice(f"LPBEVVV_{part}", ("plugin", "psi4")) != "psi4" for part in ("SEMILOCAL", "JK")
        )
        tolerance = require_tolerance("LPBEVVV_FMM_TOLERANCE", _number("LPBEVVV_FMM_TOLERANCE"))
    return Settings(
        has_term=b_and_c is not None,
        parameters=parameters,
        algorithm=algorithm,
        tolerance=tolerance,
        fitting_basis=_text("DF_BASIS_LPBEVVV"),
        post_scf=bool(core.get_option("SCF", "DFT_VV10_POSTSCF")),
        fitted_density=density_is_fitted(),
        own_semilocal=own_semilocal,
        own_jk=own_jk,
        solvent=solvent(),
    )


def solvent() -> Solvent | None:
    name, optical, radii = (_text(f"LPBEVVV_SOLVENT{part}") for part in ("", "_OPTICAL", "_RADII"))
    if name.lower() in ("", "none"):
        return None
    with as_validation_error():
        return solvent_from(name, optical, radii_from(radii))


def density_is_fitted() -> bool:
    with as_validation_error():
        return _choice("LPBEVVV_DENSITY", ("exact", "fitted")) == "fitted"


def _choice(name: str, choices: tuple[str, ...]) -> str:
    value = _text(name).lower()
    if value and value not in choices:
        raise ValueError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")
    return value


def _number(name: str) -> float:
    return require_positive(name, _text(name))


def _text(name: str) -> str:
    in_psi4 = name in core.get_global_option_list() and (name not in _given or core.has_global_option_changed(name))
    return str(core.get_global_option(name) if in_psi4 else _given.get(name, DEFAULTS[name])).strip()
