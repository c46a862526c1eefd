"""An ASE calculator for the plugin's methods in Psi4.

>>> from ase.build import molecule
>>> from psi4_lpbevvv.ase import LPBEVVV
>>> hydrogen = molecule("H2", calculator=LPBEVVV(basis="6-31g", threads=1))
>>> hydrogen.get_forces().shape
(2, 3)
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import psi4
from ase import Atoms, units
from ase.calculators.calculator import Calculator, CalculatorSetupError, SCFError, all_changes
from psi4 import core

from ._psi4.scf.trajectory import Trajectory
from ._psi4.settings import methods, options
from ._support.arrays import Floats
from ._support.memory import available_bytes
from ._support.threads import available_cores

__all__ = ["LPBEVVV"]


class LPBEVVV(Calculator):
    """Energies, forces, dipoles and Hessians of a molecule, in ASE's units. Each SCF starts from the last ones.

    ================  ==================================================================================
    ``method``        any of the plugin's, such as ``lpbevvv``, ``wb97m-v-fast`` or ``b3lyp-d3bj-fast``
    ``basis``         one of Psi4's
    ``charge``        by default ``atoms.info["charge"]``, or the sum of the initial charges
    ``multiplicity``  by default ``atoms.info["multiplicity"]``, or from the initial magnetic moments
    ``solvent``       a name or a permittivity
    ``threads``       by default ``OMP_NUM_THREADS``, or all cores
    ``memory``        such as ``"8 GiB"``; by default half of what is free
    ``options``       a dictionary of Psi4's options and the plugin's
    ``output``        the file to which Psi4 writes; by default there is none
    ================  ==================================================================================
    """

    results: dict[str, Any]
    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "dipole", "hessian"]
    default_parameters: ClassVar[dict[str, Any]] = {"method": "lpbevvv", "basis": "def2-svp"} | dict.fromkeys(
        ("charge", "multiplicity", "solvent", "threads", "memory", "options", "output")
    )

    def __init__(self, **parameters: Any) -> None:
        self._trajectory, self._wavefunction, self._state = Trajectory(), None, (0, 0)
        super().__init__(**parameters)

    def set(self, **parameters: Any) -> Any:
        if unknown := sorted(parameters.keys() - self.default_parameters.keys()):
            raise CalculatorSetupError(
                f"LPBEVVV has no parameter {unknown[0]}. It takes {', '.join(self.default_parameters)}."
            )
        if not methods.find(method := parameters.get("method", "lpbevvv")):
            raise CalculatorSetupError(f"{method!r} is no method of the plugin. Psi4's own are named NAME-fast here.")
        if changed := super().set(**parameters):
            self.reset()
            self._trajectory = Trajectory()
        return changed

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not look at `atoms.info`."""
        changes: list[str] = super().check_state(atoms, tol)
        return changes if self._charge_and_multiplicity(atoms) == self._state else [*changes, "charge and multiplicity"]

    def get_hessian(self, atoms: Atoms | None = None) -> Floats:
        """In eV/Å², (3 atoms, 3 atoms), as `ase.vibrations.VibrationsData.from_2d` takes it."""
        return self.get_property("hessian", atoms)  # type: ignore[no-any-return]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if self.atoms.pbc.any():
            raise CalculatorSetupError(
                "LPBEVVV computes molecules, and these atoms are periodic. Set atoms.pbc = False."
            )
        if system_changes or not self.results:
            self.results, self._wavefunction = {}, None
        self._state = self._charge_and_multiplicity(self.atoms)
        try:
            with self._in_psi4(), self._trajectory.followed():
                self._run(properties)
        except psi4.SCFConvergenceError as error:
            raise SCFError(str(error)) from error

    def _run(self, properties: Sequence[str]) -> None:
        method, earlier = self.parameters["method"], self._wavefunction
        arguments = {"molecule": earlier.molecule() if earlier else self._molecule(), "return_wfn": True}
        if "hessian" in properties:
            hessian, found = psi4.hessian(method, **arguments)
            self.results["hessian"] = np.array(hessian) * units.Hartree / units.Bohr**2
        elif "forces" in properties:
            found = psi4.gradient(method, **arguments, **({"ref_wfn": earlier} if earlier else {}))[1]
        else:
            found = psi4.energy(method, **arguments)[1]
        energy = units.Hartree * found.variable("CURRENT ENERGY")
        self.results |= {"energy": energy, "free_energy": energy}
        if found.gradient() is not None:
            self.results["forces"] = -np.array(found.gradient()) * units.Hartree / units.Bohr
        if found.has_variable("SCF DIPOLE") and not methods.METHODS[method.lower()].is_double_hybrid():
            self.results["dipole"] = units.Bohr * np.array(found.variable("SCF DIPOLE"))
        if isinstance(found, core.HF) and not earlier:
            self._wavefunction = found
            self._trajectory.add(found)

    def _charge_and_multiplicity(self, atoms: Atoms) -> tuple[int, int]:
        def whole(name: str, default: float) -> int:
            value = atoms.info.get(name, default) if self.parameters[name] is None else self.parameters[name]
            if abs(value - round(value)) > 0.01:
                raise CalculatorSetupError(f"The {name} must be a whole number, and is {value:g}.")
            return round(float(value))

        charge = whole("charge", atoms.get_initial_charges().sum())
        unpaired = abs(atoms.get_initial_magnetic_moments().sum()) or (atoms.numbers.sum() - charge) % 2
        multiplicity = whole("multiplicity", unpaired + 1)
        if multiplicity < 1 or (atoms.numbers.sum() - charge + multiplicity) % 2 == 0:
            raise CalculatorSetupError(
                f"With the charge {charge}, these atoms cannot have the multiplicity {multiplicity}."
            )
        return charge, multiplicity

    def _molecule(self) -> Any:
        return core.Molecule.from_arrays(
            geom=self.atoms.positions.ravel() / units.Bohr,
            elez=self.atoms.numbers,
            units="Bohr",
            molecular_charge=self._state[0],
            molecular_multiplicity=self._state[1],
            fix_com=True,
            fix_orientation=True,
            fix_symmetry="c1",
        )

    @contextmanager
    def _in_psi4(self) -> Iterator[None]:
        """Psi4 has one set of options in a process. They are this calculator's alone, and are then put back."""
        given = self.parameters
        settings = {"basis": given["basis"], "reference": "rhf" if self._state[1] == 1 else "uhf", "fd_project": False}
        settings |= {"e_convergence": 1e-8, "d_convergence": 1e-8}  # Those of a gradient, since forces may follow.
        settings |= {"lpbevvv_solvent": given["solvent"] or "none"}
        settings |= {name.lower(): value for name, value in (given["options"] or {}).items()}
        ours = {name: str(settings.pop(name.lower(), default)) for name, default in options.DEFAULTS.items()}
        threads = given["threads"] or int(os.environ.get("OMP_NUM_THREADS", len(available_cores())))
        with ExitStack() as stack:
            stack.enter_context(psi4.p4util.hold_options_state())
            stack.callback(core.set_memory_bytes, core.get_memory(), True)
            stack.callback(core.set_num_threads, core.get_num_threads(), True)
            stack.callback(_write_to, core.get_output_file())
            stack.callback(core.clean)
            _write_to(str(Path(self.directory, given["output"] or os.devnull)))
            core.clean_options()
            psi4.set_options(settings, verbose=0)
            stack.enter_context(options.own_overridden(ours))
            core.set_num_threads(threads, True)
            psi4.set_memory(given["memory"] or int(0.5 * available_bytes()), quiet=True)
            yield


def _write_to(name: str) -> None:
    core.close_outfile()
    if name == "stdout":
        core.set_output_file(name)
    else:
        core.set_output_file(name, True)
