"""Read a data set: one method, basis and set of keywords for several named molecules."""

import contextlib
import io
import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qcportal.molecules import Molecule

from .process import RunError

_FIELDS = {"method": str, "basis": str, "keywords": dict, "molecules": dict}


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
        systems = {name: _system(name, given, counterpoise) for name, given in fields["molecules"].items()}
    except UnicodeDecodeError as error:
        raise RunError(f"{path} is not Unicode text; save it as UTF-8 ({error})") from None
    except (OSError, ValueError) as error:
        raise RunError(f"cannot read {path}: {error}") from None
    return DataSet(fields["method"].strip(), fields["basis"].strip(), fields["keywords"], systems)


def _system(name: str, given: Any, counterpoise: bool) -> list[Molecule]:
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # QCElemental prints its search for a valid charge.
            if isinstance(given, dict):
                whole = Molecule(**given)
            else:
                text = given if isinstance(given, str) else "\n".join(given)
                # Coordinates copied from a web page come with no-break spaces.
                whole = Molecule.from_data(text.replace("\N{NO-BREAK SPACE}", " "), dtype="psi4")
    except Exception as error:  # QCElemental's errors have no common base.
        raise ValueError(f"molecule {name!r}: {getattr(error, 'message', error)}") from None
    if not counterpoise:
        return [whole]
    parts = range(len(whole.fragments))
    if len(parts) < 2:
        raise ValueError(f"molecule {name!r} has one fragment; for counterpoise, divide it with a line '--'")
    if not whole.real.all():  # get_fragment would make them real.
        raise ValueError(f"molecule {name!r} has ghost atoms of its own, which --counterpoise cannot keep")
    ghosted = (whole.get_fragment(n, [m for m in parts if m != n], group_fragments=False) for n in parts)
    return [whole, *ghosted]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears {count} times")
    return dict(pairs)


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not a number")
