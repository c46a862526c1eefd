"""Read a data set: one method, basis and set of keywords for several named molecules."""

import contextlib
import io
import json
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qcelemental.molparse import from_string
from qcengine.exceptions import InputError
from qcportal.molecules import Molecule

from qcengine_lpbevvv import _keywords

from . import fragments
from .process import RunError

_FIELDS = {"method": str, "basis": str, "keywords": dict, "molecules": dict}
_OCCUPATIONS = ("docc", "socc", "frac_occ", "mom_occ", "mom_vir")
_FORTRAN_EXPONENT = re.compile(r"(?<![^\s,])([+-]?[\d.]+)[dD](?=[+-]?\d)")


@dataclass(frozen=True)
class DataSet:
    method: str
    basis: str
    keywords: dict[str, Any]
    # For each name the whole molecule and then, for counterpoise, each fragment among the others' ghosts.
    systems: dict[str, list[Molecule]]


def read(path: Path, counterpoise: bool) -> DataSet:
    try:
        # Given bytes, json detects UTF-16 and a byte-order mark.
        fields = json.loads(path.read_bytes(), object_pairs_hook=_unique, parse_constant=_refuse)
        if not isinstance(fields, dict):
            raise ValueError(f"it must be a JSON object with the keys {', '.join(_FIELDS)}")
        fields.setdefault("keywords", {})
        if unknown := sorted(set(fields) - set(_FIELDS)):
            raise ValueError(f"unknown keys {unknown}; choose from {', '.join(_FIELDS)}")
        for name, kind in _FIELDS.items():
            if not isinstance(fields.get(name), kind) or not (fields[name] or name == "keywords"):
                raise ValueError(f"{name!r} must be {'a name' if kind is str else 'an object with entries'}")
        _check_keywords(fields["keywords"], fields["method"], counterpoise)
        systems = {name: _system(name, given, counterpoise) for name, given in fields["molecules"].items()}
    except UnicodeDecodeError as error:
        raise RunError(f"{path} is not Unicode text; save it as UTF-8 ({error})") from None
    except (OSError, ValueError) as error:
        raise RunError(f"cannot read {path}: {error}") from None
    return DataSet(fields["method"].strip(), fields["basis"].strip(), fields["keywords"], systems)


def _check_keywords(keywords: dict[str, Any], method: str, counterpoise: bool) -> None:
    """Refuse at once what the harness would refuse for every molecule, and what cannot hold for a fragment."""
    try:
        options, _, molecule_fields = _keywords.split(keywords, method.partition("/")[0].strip().lower(), "energy")
    except InputError as error:
        raise ValueError(error.raw_message) from None
    if molecule_fields:
        raise ValueError(f"give {' and '.join(molecule_fields)} with each molecule, and not in 'keywords'")
    for key in options:
        if counterpoise and key.rpartition("__")[2] in _OCCUPATIONS:
            raise ValueError(f"the keyword {key} names orbitals, which differ in the fragments of --counterpoise")


def _system(name: str, given: Any, counterpoise: bool) -> list[Molecule]:
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # QCElemental prints its search for a valid charge.
            whole, stated = _molecule(given)
            return [whole, *fragments.among_ghosts(whole, stated)] if counterpoise else [whole]
    except Exception as error:  # QCElemental's errors have no common base.
        raise ValueError(f"molecule {name!r}: {getattr(error, 'message', error)}") from None


def _molecule(given: Any) -> tuple[Molecule, dict[str, Any]]:
    """The molecule, and its fields as they were stated, before QCElemental filled in the charges."""
    if isinstance(given, dict):
        return Molecule(**given | {"validated": False}), given
    if isinstance(given, list) and all(isinstance(row, list) for row in given):  # Such as [["He", 0, 0, 0]].
        given = [" ".join(map(str, row)) for row in given]
    if not all(isinstance(line, str) for line in (given if isinstance(given, list) else [given])):
        raise ValueError("give it as text, as a list of lines, or as a QCSchema molecule")
    # Coordinates copied from a web page come with no-break spaces.
    text = (given if isinstance(given, str) else "\n".join(given)).replace("\N{NO-BREAK SPACE}", " ")
    text = _FORTRAN_EXPONENT.sub(r"\1e", text)
    _, stated = from_string(text, dtype="psi4", return_processed=True)
    if stated["fragment_files"]:
        raise ValueError("QCSchema cannot hold its efp fragments. Run it as a Psi4 input")
    return Molecule.from_data(text, dtype="psi4"), stated


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears {count} times")
    return dict(pairs)


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not a number")
