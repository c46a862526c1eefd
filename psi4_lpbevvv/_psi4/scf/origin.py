"""What a wavefunction was computed from. A script may change the molecule and the options while it keeps one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from psi4 import ValidationError, core

from ..settings import gradients, options
from ..settings.methods import Method
from ..system import continuum, overrides

# The options that define the energy, as opposed to the way to it and the output.
_DEFINING = re.compile(
    r"BASIS|PUREAM|DF_BASIS_SCF|SCF_TYPE|REFERENCE|[DS]OCC|(DFT|NL|PERTURB|FRAC|MOM)_.*|PCM|DDX|PE|RELATIVISTIC|"
    r"BASIS_RELATIVISTIC|DKH_ORDER|(CHOLESKY|INTS|S)_TOLERANCE|DF_FITTING_CONDITION|STABILITY_ANALYSIS|GUESS_MIX|"
    r"SCREENING|WCOMBINE"
)


class Origin:
    """The molecule, the external potentials and the defining options of one SCF, from just before it."""

    def __init__(self, method: Method, molecule: Any, arguments: dict[str, Any]) -> None:
        self.gradient_obstacle = gradients.obstacle_in_values(method)
        """Why the options of the SCF allow no analytic gradient, if they do not."""
        self._molecule, self._copy = molecule, molecule.clone()
        self._arguments = {key: arguments[key] for key in ("external_potentials",) if key in arguments}
        self._options, self._own_options = _present_options(), options.own_values()
        self._solvent_options, self._units = continuum.present_options(), continuum.units_of(molecule)

    def require_same_molecule(self) -> None:
        if self.molecule_has_moved():
            raise ValidationError(
                "psi4_lpbevvv: the molecule of this wavefunction has been changed since its SCF, so a grid or a "
                "gradient would belong to another geometry. Run the SCF on molecule.clone(), or call "
                "gradient(name, ref_wfn=wfn)."
            )

    def molecule_has_moved(self) -> bool:
        now, then = (np.array(molecule.geometry()) for molecule in (self._molecule, self._copy))
        return now.shape != then.shape or bool(np.abs(now - then).max() > 1e-9)

    def arguments(self) -> dict[str, Any]:
        """The arguments with which a driver computes the same wavefunction again, within options_in_force()."""
        molecule = self._copy.clone()
        molecule._initial_cartesian = molecule.geometry()  # Psi4 takes it for the frame of external potentials.
        molecule._lpbevvv_is_held = True
        return {"molecule": molecule, **self._arguments}

    @contextmanager
    def options_in_force(self) -> Iterator[None]:
        differing = [name for name, state in _present_options().items() if state != self._options[name]]
        with overrides.restoring(differing), options.own_overridden(self._own_options):
            for name in differing:
                _set(name, *self._options[name])
            present = continuum.present_options()
            self._solvent_options.restore()
            try:
                with continuum.in_units(self._units):
                    yield
            finally:
                present.restore()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """The options and the geometry of the SCF, for building a grid of its wavefunction."""
        self.require_same_molecule()
        with self.options_in_force():
            yield


def _present_options() -> dict[str, tuple[Any, bool]]:
    """The value of each defining option, and whether it has been set."""
    names = filter(_DEFINING.fullmatch, options.of_scf())
    return {name: (core.get_option("SCF", name), overrides.changed(name)) for name in names}


def _set(name: str, value: Any, changed: bool) -> None:
    core.set_global_option(name, value)
    core.set_local_option("SCF", name, value)
    core.revoke_local_option_changed("SCF", name)
    if not changed:
        core.revoke_global_option_changed(name)
