"""The loaded process forks a watcher for each job, and the watcher forks the worker. ../_loaded.py is the caller."""

import json
import os
import select
import shutil
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from .._files import JobFiles


def serve(load: Callable[[], None], load_more: Callable[[], None], work: Callable[[JobFiles], None]) -> NoReturn:
    """Until the caller closes our input. Only a second job makes it worth the time of `load_more`."""
    requests, jobs = socket.socket(fileno=os.dup(0)), 0
    load()
    _redirect(0, Path(os.devnull))
    os.chdir("/")
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The watchers need no waiting for.
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as caller:
            if jobs:
                load_more()
            if os.fork() == 0:
                try:
                    requests.close()
                    _watch(caller, work)
                finally:
                    os._exit(0)
        _redirect(1, Path(os.devnull))
        jobs += 1
    os._exit(0)


def _watch(caller: socket.socket, work: Callable[[JobFiles], None]) -> None:
    """Psi4 can hold the GIL for minutes, so a worker could not watch its caller itself."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with caller.makefile("rb", buffering=0) as lines:
        request = json.loads(lines.readline())
    files, (has_ended, while_running) = JobFiles(Path(request["folder"])), os.pipe()
    if (worker := os.fork()) == 0:
        try:
            caller.close()
            os.setpgrp()
            _redirect(1, files.console)
            work(files)
        except BaseException:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(1)
    os.close(while_running)
    is_stopped = caller.fileno() in select.select([caller.fileno(), has_ended], [], [])[0]
    if is_stopped:
        os.kill(worker, signal.SIGKILL)
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)  # A program that Psi4 has started, such as dftd3.
    status = os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1])
    if is_stopped and not caller.recv(1) and not request["messy"]:  # The caller has died.
        shutil.rmtree(files.folder, ignore_errors=True)
    caller.sendall(f"{status}\n".encode())


def _redirect(first: int, path: Path) -> None:
    """Standard input, or from 1 on standard output and error."""
    with path.open("ab" if first else "rb") as target:
        for descriptor in (1, 2) if first else (0,):
            os.dup2(target.fileno(), descriptor)
