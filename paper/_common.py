"""What the scripts in this folder share: the command line, the resume files, Psi4 jobs, tables and plots."""

import argparse
import hashlib
import json
import os
import runpy
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psi4
from numpy.typing import NDArray

import psi4_lpbevvv

HERE = Path(__file__).resolve().parent
Floats = NDArray[np.float64]
Settings = dict[str, Any]
_ORBITAL_FILE = 180  # Where Psi4 looks for `guess read`.


def parser(description: str | None, long_run: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument("--output", type=Path, default=HERE / "results", help="folder for the table and the plot")
    if long_run:
        result.add_argument("--cache", type=Path, default=HERE / "cache", help="folder for the resume files")
        result.add_argument("--threads", type=int, default=1, help="for Psi4 (default: %(default)s)")
        result.add_argument("--memory", default="4 GB", help="for Psi4 (default: %(default)s)")
    return result


class Cache:
    """Finished calculations, a file each. One that is damaged, or was made with other settings, is redone."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, settings: Settings, compute: Callable[[], Any]) -> Any:
        key = {**settings, "psi4": psi4.__version__, "plugin": psi4_lpbevvv.__version__}
        path = self.folder / f"{_digest(key)}.json"
        try:
            stored = json.loads(path.read_text())
            if stored["checksum"] == _digest([key, stored["value"]]):
                return stored["value"]
        except (OSError, ValueError, KeyError, TypeError):
            pass
        value = compute()
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.part")
        partial.write_text(json.dumps({"key": key, "value": value, "checksum": _digest([key, value])}))
        partial.replace(path)
        return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


@contextmanager
def psi4_session(arguments: argparse.Namespace, name: str) -> Iterator[Cache]:
    """Psi4, logging to NAME.out in the output folder. Its scratch files go at the end."""
    arguments.output.mkdir(parents=True, exist_ok=True)
    psi4.core.set_output_file(str(arguments.output.resolve() / f"{name}.out"), False)
    psi4.set_num_threads(arguments.threads)
    psi4.set_memory(arguments.memory)
    try:
        yield Cache(arguments.cache)
    finally:
        psi4.core.clean()


def set_options(options: Settings, keep_files: bool = False) -> None:
    """Exactly these options, with nothing left of the last job."""
    if not keep_files:
        psi4.core.clean()
    psi4.core.clean_options()
    psi4.set_options(options)


def scf(method: str, molecule: Any, options: Settings, guess: Any = None, gradient: bool = False, **kwargs: Any) -> Any:
    """The wavefunction, starting from the orbitals of the wavefunction `guess` if there is one."""
    set_options(options, keep_files="jk" in kwargs)  # Its integrals may be on disk.
    if guess is not None:
        molecule.set_name(guess.molecule().name())
        guess.to_file(guess.get_scratch_filename(_ORBITAL_FILE))
        psi4.set_options({"guess": "read"})
    return (psi4.gradient if gradient else psi4.energy)(method, molecule=molecule, return_wfn=True, **kwargs)[1]


def density(wavefunction: Any, blocks: Sequence[Any]) -> Floats:
    """ρ and σ of a closed shell, as two rows, on Psi4's blocks of points."""
    basis, matrix = wavefunction.basisset(), 2.0 * wavefunction.Da_subset("AO").to_array()
    functions = psi4.core.BasisFunctions(basis, max(block.npoints() for block in blocks), basis.nbf())
    functions.set_deriv(1)
    columns = []
    for block in blocks:
        functions.compute_functions(block)
        local, values = block.functions_local_to_global(), functions.basis_values()
        phi, *slopes = (values["PHI" + x].np[: block.npoints(), : len(local)] for x in ("", "_X", "_Y", "_Z"))
        half = phi @ matrix[np.ix_(local, local)]
        columns.append([(half * phi).sum(axis=1), sum((2 * (half * s).sum(axis=1)) ** 2 for s in slopes)])
    return np.hstack(columns)


@cache
def database(name: str) -> dict[str, Any]:
    """The tables of one of Psi4's databases: GEOS, BIND, TAGL and so on."""
    sys.modules.setdefault("qcdb", psi4.driver.qcdb)  # The files import it under this name.
    return runpy.run_path(str(Path(psi4.core.get_datadir(), "databases", f"{name}.py")))


def database_molecule(name: str, reagent: str) -> str:
    """As a Psi4 geometry string."""
    return str(database(name)["GEOS"][f"{name}-{reagent}"].create_psi4_string_from_molecule())


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """In Markdown."""
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def publish(folder: Path, name: str, paragraphs: Sequence[str], figure: Any = None) -> None:
    """Write NAME.md, and NAME.png if there is a figure, and show the text."""
    text = "\n\n".join(paragraphs) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    if figure:
        figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"{text}\nWrote {name}.md{f' and {name}.png' if figure else ''} in {folder}.")
