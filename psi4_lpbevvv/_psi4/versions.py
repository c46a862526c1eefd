"""What the plugin needs of Psi4, and what differs between its versions and builds. `old_psi4` has the rest."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import psi4
from psi4 import ValidationError, core
from psi4.driver import p4util
from psi4.driver.procrouting import dft, proc

from . import old_psi4

_NEEDED = (
    (proc, ("scf_helper", "scf_wavefunction_factory", "run_scf", "run_scf_gradient", "run_scf_property")),
    (dft, ("functionals", "build_superfunctional", "build_superfunctional_from_dictionary")),
    (core, ("scfgrad", "DFTGrid")),
    (core.HF, ("initialize", "form_F", "compute_E", "finalize_energy", "set_energies", "get_energies")),
)


def unsupported(reason: str) -> Exception:
    """The error for a Psi4 that the plugin does not understand."""
    return ValidationError(  # type: ignore[no-any-return]
        f"psi4_lpbevvv cannot add the nonlocal term in Psi4 {psi4.__version__}: {reason}. "
        "Use Psi4 1.3.2 or 1.9 to 1.11, or a newer psi4_lpbevvv."
    )


def require_working_psi4() -> None:
    """Refuse a Psi4 in which the term, or any number at all, would come out wrong."""
    for owner, names in _NEEDED:
        for name in names:
            if not hasattr(owner, name):
                raise unsupported(f"{owner.__name__}.{name} is gone")
    old_psi4.require_numpy_1()


def option(module: str, name: str, default: Any) -> Any:
    """An option that only some versions have."""
    return core.get_option(module, name) if core.option_exists_in_module(module, name) else default


def gpu_engine() -> str | None:
    """The switch, if one is on, that moves Psi4's DFT to a GPU."""
    if "BRIANQC_ENABLE" in core.get_global_option_list() and "BRIANQC_ENABLE" in os.environ:
        return "BRIANQC_ENABLE" if os.environ["BRIANQC_ENABLE"].strip() not in ("", "0") else None  # It overrides.
    return next((name for name in ("BRIANQC_ENABLE", "USE_CUEST") if option("SCF", name, False)), None)


@cache
def differentiates_integrals(momentum: int, fitted: bool) -> bool:
    """Whether Psi4's Libint was built with first derivatives of two-electron integrals up to this momentum."""
    if hasattr(p4util, "libint2_configuration"):
        limits = p4util.libint2_configuration()["eri3" if fitted else "eri"]
        return limits[0] is None or momentum <= (limits[1] or -1)  # Some builds do not tell.
    return old_psi4.differentiates_integrals(momentum)


def add_text_options(defaults: dict[str, str]) -> None:
    """Add global options. Psi4 1.11 deprecates the switch for that; without it, this adds none."""
    options = core.get_options()
    if not hasattr(options, "set_read_globals"):
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*set_read_globals")
        options.set_read_globals(True)
        for name, default in defaults.items():
            options.add_str_i(name, default, "")
        options.set_read_globals(False)


@contextlib.contextmanager
def range_separation(name: str, omega: float) -> Iterator[None]:
    """Within this, short_range_exchange(name, omega) and the copies that Psi4 makes of it have that range."""

    def energy(omega: float, scale: float) -> float:
        with old_psi4.range_separation(name, omega):
            return _exchange_energy(short_range_exchange(name, omega, True), scale) / scale**4

    try:
        # Exchange scales exactly, e(ρ, σ; ω) = λ⁻⁴ e(λ³ρ, λ⁸σ; λω), and a shorter range has less of it.
        found, scaled, shorter = energy(omega, 1.0), energy(2.0 * omega, 2.0), energy(2.0 * omega, 1.0)
    except (LookupError, RuntimeError) as error:
        raise unsupported(f"it cannot set the range separation of {name}") from error
    if not (np.isclose(found, scaled, rtol=1e-8, atol=1e-12) and found < shorter):
        raise unsupported(f"its {name} is wrong at a range separation of {omega}")
    with old_psi4.range_separation(name, omega):
        yield


def short_range_exchange(name: str, omega: float, restricted: bool) -> Any:
    exchange = core.LibXCFunctional("XC_" + name, restricted)
    if old_psi4.sets_range_separation():
        exchange.set_omega(omega)
    return exchange


def _exchange_energy(exchange: Any, scale: float) -> float:
    functional = core.SuperFunctional.blank()
    functional.add_x_functional(exchange)
    functional.set_max_points(1)
    functional.set_deriv(1)
    functional.allocate()
    point = {"RHO_A": 2.0 * scale**3, "GAMMA_AA": 30.0 * scale**8}
    values = functional.compute_functional({k: core.Vector.from_array(np.array([v])) for k, v in point.items()}, 1)
    return float(values["V"].np[0])
