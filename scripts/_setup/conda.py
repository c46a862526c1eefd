"""Making an environment from conda-forge: with the user's micromamba, mamba or conda, or else with py-rattler."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path

from .process import SetupError, output_of, run, say, succeeds

_WITH_A_TOOL = Path(__file__).with_name("conda.sh")
_WITH_RATTLER = Path(__file__).with_name("with_rattler.py")
# Its interface still changes. Python 3.8 and 3.9 get 0.25.
_RATTLER = "py-rattler>=0.25,<0.31"


def provide(prefix: Path, what: str, packages: list[str]) -> None:
    """Make the environment, unless it is there. Only a finished one counts, and a failure leaves nothing."""
    # Written last. It holds the prefix, because a conda environment does not survive a move.
    finished = prefix / "finished"
    if finished.is_file() and finished.read_bytes() == os.fsencode(prefix):
        return
    scratch = prefix.with_name(f"{prefix.name}-downloads")
    for folder in (prefix, scratch):  # An interrupted run leaves half-written packages in both.
        shutil.rmtree(folder, ignore_errors=True)
    tool = _users_tool()
    say(f"Installing {what} from conda-forge into {prefix} with {tool or 'py-rattler'}")
    try:
        if tool:
            run("sh", _WITH_A_TOOL, prefix, scratch, *packages)
        else:
            _fetch_rattler(scratch)
            run(sys.executable, _WITH_RATTLER, prefix, scratch, *packages)
    except SetupError:
        shutil.rmtree(prefix, ignore_errors=True)
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    finished.write_bytes(os.fsencode(prefix))


def _users_tool() -> str | None:
    try:
        return Path(output_of("sh", _WITH_A_TOOL).strip()).name
    except SetupError:
        return None


def _fetch_rattler(scratch: Path) -> None:
    """Put the conda project's own installer, from PyPI, into scratch/installer."""
    if succeeds(sys.executable, "-m", "venv", scratch / "pip"):
        python = scratch / "pip" / "bin" / "python"
    elif succeeds(sys.executable, "-m", "pip", "--version"):  # Debian has venv and pip as separate packages.
        python = Path(sys.executable)
    else:
        raise SetupError(
            f"{sys.executable} has neither venv nor pip. Add one of them, or put micromamba, mamba or conda on PATH."
        )
    run(python, "-m", "pip", "install", "--only-binary=:all:", "--target", scratch / "installer", _RATTLER)
