"""Running commands and reporting. All messages go to stderr; stdout belongs to the job."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]


class SetupError(Exception):
    """A failure that is explained to the user without a traceback."""


def say(message: str) -> None:
    print(f"==> {message}", file=sys.stderr, flush=True)


def run(*command: str | Path, cwd: Path | None = None) -> None:
    """Run a command and show what it prints."""
    _execute(command, cwd=cwd, capture=False)


def output_of(*command: str | Path) -> str:
    """Run a command and return what it prints."""
    return _execute(command, cwd=None, capture=True)


def succeeds(*command: str | Path) -> bool:
    try:
        output_of(*command)
    except SetupError:
        return False
    return True


def _execute(command: tuple[str | Path, ...], cwd: Path | None, capture: bool) -> str:
    words = [str(word) for word in command]
    # With the caller's PYTHONPATH, pip would take packages for installed that the environment lacks.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if capture else 2,
            stderr=subprocess.PIPE if capture else None,
            text=True,
            check=False,
        )
    except OSError as error:
        raise SetupError(f"cannot run {words[0]}: {error.strerror}") from error
    if done.returncode:
        raise SetupError(f"this command failed: {shlex.join(words)}\n{done.stderr or ''}".rstrip())
    return done.stdout or ""
