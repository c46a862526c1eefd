"""Running commands and reporting. All messages go to stderr; stdout belongs to the job."""

from __future__ import annotations

import fcntl
import os
import re
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Iterator

PROJECT = Path(__file__).resolve().parents[2]
LOG = PROJECT / "setup.log"
DOWNLOADED = PROJECT / ".psi4"
_LINES_SHOWN = 25
# The words of pip, of conda, of mamba and micromamba, and of py-rattler.
_NO_CONNECTION = re.compile(
    r"Retrying \(Retry\(total=0|HTTP 000 CONNECTION FAILED|Download error \((5|6|7|28)\)|error sending request"
)


class SetupError(Exception):
    """A failure that is explained to the user without a traceback."""


class NetworkError(SetupError):
    """A download that reached no server."""


def say(message: str) -> None:
    """One line for one step."""
    print(f"==> {message}", file=sys.stderr, flush=True)
    with suppress(OSError), LOG.open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"\n==> {message} ({time.ctime()})\n")


def run(*command: str | Path, cwd: Path | None = None) -> None:
    """Run a command, and keep what it prints in the log. If it fails, the error has the end of that."""
    with LOG.open("a+b", buffering=0) as log:
        log.write(os.fsencode(f"$ {_quoted(command)}\n"))
        start = log.tell()
        if _execute(command, cwd=cwd, stdout=log, stderr=log).returncode:
            log.seek(start)
            printed = log.read().decode(errors="replace")
            if _NO_CONNECTION.search(printed) and "certificate" not in printed.lower():
                raise NetworkError(f"the set-up has to download packages but cannot reach the network (see {LOG}).")
            end = "\n".join(printed.splitlines()[-_LINES_SHOWN:])
            raise SetupError(f"this command failed: {_quoted(command)}\n{end}\nThe whole log is {LOG}")


def output_of(*command: str | Path) -> str:
    """Run a command and return what it prints."""
    done = _execute(command, capture_output=True, text=True)
    if done.returncode:
        raise SetupError(f"this command failed: {_quoted(command)}\n{done.stderr}".rstrip())
    return str(done.stdout)


def succeeds(*command: str | Path) -> bool:
    try:
        output_of(*command)
    except SetupError:
        return False
    return True


@contextmanager
def exclusive() -> Iterator[None]:
    """Make jobs that start together take turns at setting up."""
    descriptor = os.open(PROJECT, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no such locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _quoted(command: tuple[str | Path, ...]) -> str:
    return shlex.join(map(str, command))


def _execute(command: tuple[str | Path, ...], **options: Any) -> subprocess.CompletedProcess[Any]:
    # With the caller's PYTHONPATH, pip would take packages for installed that the environment lacks.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    try:
        return subprocess.run(list(map(str, command)), env=variables, stdin=subprocess.DEVNULL, check=False, **options)
    except OSError as error:
        raise SetupError(f"cannot run {command[0]}: {error.strerror}") from error
