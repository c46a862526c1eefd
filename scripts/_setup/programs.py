"""Programs other than Psi4: the user's own where PATH has them, and otherwise conda-forge's."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from . import conda
from .process import DOWNLOADED, exclusive, output_of

_NEW_POSTGRESQL = "18"


def postgresql(major: str | None = None) -> Path:
    """The folder of PostgreSQL's programs, in the given major version or else in any."""
    if initdb := shutil.which("initdb"):
        version = re.findall(r"\d+", output_of(initdb, "--version"))[0]
        if major in (None, version):
            return Path(initdb).resolve().parent
    return postgresql_within(DOWNLOADED, major)


def postgresql_within(folder: Path, major: str | None) -> Path:
    major = major or _NEW_POSTGRESQL
    return _from_conda_forge(folder / f"postgresql-{major}", f"PostgreSQL {major}", [f"postgresql={major}"])


def for_packaging_tests() -> list[Path]:
    """The folders that PATH needs besides its own."""
    missing = [name for name in ("cmake", "git", "make") if not shutil.which(name)]
    return [_from_conda_forge(DOWNLOADED / "-".join(missing), ", ".join(missing), missing)] if missing else []


def _from_conda_forge(prefix: Path, what: str, packages: list[str]) -> Path:
    with exclusive():
        conda.provide(prefix, what, packages)
    return prefix / "bin"
