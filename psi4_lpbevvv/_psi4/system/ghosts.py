"""Ghost atoms without effective core potentials.

Psi4 keeps ECPs by the atom's label. So it gives one to a ghost that shares its label with a real atom, as in a
counterpoise correction of Xe₂. The potential then acts on the electrons of the other atoms.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psi4 import core
from psi4.driver import qcdb

from .seams import replaced

_SUFFIX = "_GHOST"


@contextmanager
def without_ecps() -> Iterator[None]:
    """Within this, a basis that Psi4 builds has no ECP on a ghost atom."""
    construct = core.BasisSet.construct_from_pydict

    def corrected(molecule: Any, data: dict[str, Any], *args: Any) -> Any:
        rows = data.get("ecp_shell_map", ())  # For each atom: label, hash, core electrons, shells...
        if len(rows) != molecule.natom():  # No ECPs, or one atom of the SAD guess.
            return construct(molecule, data, *args)
        ghosts = {atom for atom, row in enumerate(rows) if molecule.Z(atom) == 0 and row[3:]}
        real_labels = {row[0] for atom, row in enumerate(rows) if atom not in ghosts}
        if any(rows[atom][0] in real_labels for atom in ghosts):
            construct(molecule, data, *args)  # This sets the nuclear charges of the user's molecule.
            molecule, data = _relabelled(molecule, data, ghosts)
        rows = [[*row[:2], 0] if atom in ghosts else row for atom, row in enumerate(data["ecp_shell_map"])]
        return construct(molecule, {**data, "ecp_shell_map": rows}, *args)

    with replaced(core.BasisSet, "construct_from_pydict", staticmethod(corrected)):
        yield


def _relabelled(molecule: Any, data: dict[str, Any], ghosts: set[int]) -> tuple[Any, dict[str, Any]]:
    """A copy of the molecule, in the same frame, and of its basis, in which the ghosts have labels of their own."""
    record = molecule.to_dict()
    record["elbl"] = [label + _SUFFIX if atom in ghosts else label for atom, label in enumerate(record["elbl"])]
    record.update(real=record["real"].tolist(), fix_com=True, fix_orientation=True, fix_symmetry="c1")
    twin = core.Molecule.from_dict(record)
    twin.reinterpret_coordentry(False)
    twin.set_geometry(molecule.geometry())
    twin.reset_point_group(_point_group(molecule))
    twin.update_geometry()
    maps = {
        key: [[twin.label(atom), *row[1:]] for atom, row in enumerate(data[key])]
        for key in ("shell_map", "ecp_shell_map")
    }
    return twin, {**data, **maps}


def _point_group(molecule: Any) -> str:
    """The name of the point group with its axis, such as C2v(Z)."""
    return str(qcdb.PointGroup.bits_to_full_name(molecule.point_group().bits()))
