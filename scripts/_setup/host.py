"""Finding and describing a Psi4 installation, without importing it."""

from __future__ import annotations

import os
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

from .process import SetupError, output_of

LAUNCHER_MARK = "# Written by scripts/setup of psi4-lpbevvv."
_OLDEST = (1, 11)


class TooOldError(SetupError):
    """A Psi4 that the plugin does not run on."""


@dataclass(frozen=True)
class Psi4:
    script: Path  # The psi4 command, a Python script.
    python: Path  # The interpreter that it was built for.
    package: Path  # The folder that `import psi4` loads.
    version: str


def on_path() -> list[Path]:
    """Each psi4 on PATH, in order, passing over the launchers in our own environments."""
    found = [Path(command) for folder in os.get_exec_path() if (command := shutil.which("psi4", path=folder))]
    return list(dict.fromkeys(command.resolve() for command in found if not _is_launcher(command)))


def describe(command: Path, python: Path | None = None) -> Psi4:
    """Ask a psi4 command where its parts are. Pass `python` if the command's first line names a wrong one."""
    script = _launched_by(command) if _is_launcher(command) else command.resolve()
    answer = output_of(*([python] if python else []), script, "--psiapi-path")
    paths = re.findall(r"^export PATH=(.*):\$PATH", answer, re.MULTILINE)
    modules = re.findall(r"^export PYTHONPATH=(.*):\$PYTHONPATH", answer, re.MULTILINE)
    if not paths or not modules:
        raise SetupError(f"{command} is not Psi4: it gives no paths for --psiapi-path")
    package = Path(modules[0], "psi4").resolve()
    try:
        version = re.findall(r"__version__ = ['\"](.*)['\"]", (package / "metadata.py").read_text())[0]
    except (OSError, IndexError) as error:
        raise SetupError(f"{command} has no Psi4 package in {package}") from error
    number = re.match(r"(\d+)\.(\d+)", version)  # A build from a clone without tags has none, and counts as new.
    if number and (int(number[1]), int(number[2])) < _OLDEST:
        raise TooOldError(f"it is Psi4 {version}, and the plugin needs {_OLDEST[0]}.{_OLDEST[1]} or later")

    # The command may be a wrapper, as under pyenv. Psi4 itself names the folder of the real one.
    if "--psiapi-path" not in _head(script):
        script = Path(paths[-1], "psi4")
    return Psi4(script, python or _interpreter(script, Path(paths[0])), package, version)


def launcher(python: Path, *arguments: str) -> str:
    """A shell script that runs a command line, such as Psi4's, under another interpreter."""
    return f'#!/bin/sh\n{LAUNCHER_MARK}\nexec {shlex.join([str(python), *arguments])} "$@"\n'


def _is_launcher(command: Path) -> bool:
    return LAUNCHER_MARK in _head(command)


def _launched_by(command: Path) -> Path:
    return Path(shlex.split(_head(command), comments=True)[2])


def _interpreter(script: Path, folder: Path) -> Path:
    """The script's own interpreter. Under a long prefix conda writes `env python`, which says too little."""
    first_line = Path(_head(script).partition("\n")[0][2:].strip())
    for python in (first_line, folder / "python3", folder / "python"):
        if python.name.startswith("python") and python.is_file():
            return python
    raise SetupError(f"cannot find the Python that {script} was built for")


def _head(path: Path) -> str:
    with path.open(errors="replace") as file:
        return file.read(1 << 16)
