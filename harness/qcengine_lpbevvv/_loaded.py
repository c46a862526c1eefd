"""Processes that have Psi4 loaded, and fork for each job. They run no job themselves, so none can leave state in them.

A job is a socket that goes to such a process. We send the job's folder through it, and get the exit status back.
If it closes, because this process has died, the job is killed and its folder removed. See also _worker/forks.py.
"""

import atexit
import json
import os
import resource
import socket
import subprocess
import sys
import threading
import weakref
from contextlib import suppress

from ._files import JobFiles

_MOST_PROCESSES = 3
_LIMITS = resource.RLIMIT_AS, resource.RLIMIT_CPU, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE
_lock = threading.Lock()
_loaded: dict[str, "_Loaded"] = {}
_sockets: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()


class _Loaded:
    def __init__(self, files: JobFiles, environment: dict[str, str]) -> None:
        """It loads Psi4 in the folder of its first job, whose console gets the last words if that fails."""
        self.requests, theirs = _connection()
        with theirs, files.console.open("wb") as console:
            self.process = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}._worker"],
                cwd=files.folder,  # Python puts this on its path, so it must not be where the job's own files go.
                env=environment | {"PSI_SCRATCH": str(files.folder)},
                stdin=theirs.fileno(),
                stdout=console,
                stderr=console,
                start_new_session=True,  # It must outlive a kill of our process group, to clean up after that.
            )

    def close(self) -> None:
        """Its running jobs go on."""
        self.requests.close()
        threading.Thread(target=self.process.wait, daemon=True).start()


def run_in_fork(files: JobFiles, environment: dict[str, str], messy: bool) -> int:
    """The job's exit status, or minus the signal that killed it."""
    ours, theirs = _connection()
    with ours, ours.makefile() as replies:
        with theirs, _lock:
            ours.sendall(json.dumps({"folder": str(files.folder), "messy": messy}).encode() + b"\n")
            loaded = _process_for(files, environment)
            with suppress(ConnectionError):  # It has died, and its status will say why.
                socket.send_fds(loaded.requests, [b"j"], [theirs.fileno()])
        try:
            status = replies.readline()
        except ConnectionError:
            status = ""
        except BaseException:  # After an interrupt, the job must stop writing before its folder goes.
            with suppress(OSError):
                ours.sendall(b"stop")
                replies.readline()
            raise
    if status:
        return int(status)
    with suppress(subprocess.TimeoutExpired):
        return loaded.process.wait(1.0)
    return -9  # Whatever watched the job has been killed.


def _process_for(files: JobFiles, environment: dict[str, str]) -> _Loaded:
    """One that has inherited all that a new process would."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    key = json.dumps(
        [sys.executable, environment, cores, [resource.getrlimit(kind) for kind in _LIMITS]], sort_keys=True
    )
    if (found := _loaded.pop(key, None)) and found.process.poll() is not None:
        found.close()
        found = None
    _loaded[key] = found or _Loaded(files, environment)
    if len(_loaded) > _MOST_PROCESSES:
        _loaded.pop(next(iter(_loaded))).close()
    return _loaded[key]


def _connection() -> tuple[socket.socket, socket.socket]:
    _sockets.update(pair := socket.socketpair())
    return pair


def _forget() -> None:
    """A fork of this process has processes of its own, and must not keep ours alive."""
    global _lock  # noqa: PLW0603
    _lock = threading.Lock()
    _loaded.clear()
    for connection in list(_sockets):
        if (descriptor := connection.detach()) >= 0:
            os.close(descriptor)


@atexit.register
def _close_all() -> None:
    for loaded in _loaded.values():
        loaded.requests.close()


os.register_at_fork(after_in_child=_forget)
