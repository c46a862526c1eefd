"""Start programs that cannot outlive this one."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1
_START_SECONDS = 180


class RunError(Exception):
    """A failure to report without a traceback."""


class Service:
    """A program in a process group of its own, with NAME.log and NAME.pid in the run's folder."""

    def __init__(self, name: str, command: list[str], folder: Path, **options: Any) -> None:
        self.name = name
        self._log = folder / f"{name}.log"
        self._pid_file = folder / f"{name}.pid"
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=_detach,  # noqa: PLW1509  This program has no threads.
                **options,
            )
        self._pid_file.write_text(f"{self._process.pid}\n")

    def is_running(self) -> bool:
        return self._process.poll() is None

    def check(self) -> None:
        if not self.is_running():
            raise self.failure(f"stopped with status {self._process.returncode}")

    def failure(self, what: str) -> RunError:
        end = "\n".join(self._log.read_text(errors="replace").splitlines()[-20:])
        return RunError(f"the {self.name} {what}. Its log ends:\n{end}")

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            self.check()
            if time.monotonic() > deadline:
                raise self.failure(f"did not start within {_START_SECONDS} s")
            time.sleep(0.2)

    def stop(self, patience: float = 30) -> None:
        """Ask it to stop, then kill what is left of its group."""
        self._process.send_signal(signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._pid_file.unlink(missing_ok=True)


def run(command: list[str], **options: Any) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode != 0:
        raise RunError(f"{Path(command[0]).name} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def _detach() -> None:
    os.setpgrp()  # Ctrl-C reaches only this program, which stops the services in order.
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # A shell ignores it in a background job.
    if sys.platform == "linux":  # Even if this program is killed outright.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGINT))
