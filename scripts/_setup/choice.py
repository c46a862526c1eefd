"""Which Psi4 an environment gets. docs/install.md gives the same order."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from . import conda, host
from .host import Psi4
from .process import DOWNLOADED, PROJECT, NetworkError, SetupError, say

OUR_PREFIX = DOWNLOADED / "conda-forge"
_WAY_OUT = "With --psi4 conda-forge, or LPBEVVV_PSI4=conda-forge, this command installs the current Psi4 by itself."


def named(name: str) -> Psi4:
    """The Psi4 that --psi4 asks for. There is no falling back to another."""
    path = Path(name).expanduser()
    command = shutil.which(path / "bin" / "psi4" if path.is_dir() else path)
    if command is None and name == "conda-forge":
        return _from_conda_forge()
    if command is None:
        raise SetupError(f"there is no psi4 command at {name!r}. {_WAY_OUT}")
    try:
        return host.describe(Path(command))
    except host.TooOldError as error:
        raise SetupError(f"{command} cannot be used: {error}. {_WAY_OUT}") from None


def default(previous: str | None) -> Psi4:
    """The Psi4 that .venv was made for, else the first on PATH that will do, else conda-forge's."""
    candidates = host.on_path()
    if previous and Path(previous).is_file():
        candidates.insert(0, Path(previous))
    for command in dict.fromkeys(candidates):
        if OUR_PREFIX in command.parents:
            break
        try:
            return host.describe(command)
        except SetupError as error:
            say(f"Passing over {command}: {str(error).splitlines()[-1]}")
    return _from_conda_forge()


def _from_conda_forge() -> Psi4:
    command, python = OUR_PREFIX / "bin" / "psi4", OUR_PREFIX / "bin" / "python"
    _install()
    try:
        return host.describe(command, python)
    except host.TooOldError as error:  # An earlier release installed it.
        say(f"Replacing {command}: {error}")
        shutil.rmtree(OUR_PREFIX)
        _install()
        return host.describe(command, python)


def _install() -> None:
    required, optional = _requirements()
    try:
        conda.provide(OUR_PREFIX, "Psi4 (0.5 GB to download, 2 GB on disk)", required + optional)
    except NetworkError:
        raise
    except SetupError:
        conda.provide(OUR_PREFIX, f"Psi4 again, without {', '.join(optional)},", required)


def _requirements() -> tuple[list[str], list[str]]:
    """The required and the optional packages of environment.yml. No YAML reader is installed yet."""
    listed = (PROJECT / "environment.yml").read_text(encoding="utf-8").partition("\ndependencies:")[2]
    entries = re.findall(r"^ +- +(.+?) *(# Optional.*)?$", listed, re.MULTILINE)
    return [name for name, optional in entries if not optional], [name for name, optional in entries if optional]
