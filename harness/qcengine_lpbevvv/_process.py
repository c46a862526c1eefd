"""Run a job in a process and a scratch folder of its own, and turn its failures into typed errors."""

import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

from qcengine.config import TaskConfig
from qcengine.exceptions import (
    ConvergenceError,
    InputError,
    QCEngineException,
    RandomError,
    ResourceError,
    UnknownError,
)
from qcengine.util import temporary_directory

from ._files import JobFiles
from ._loaded import run_in_fork

_ERRORS = {
    error.error_type: error for error in (ConvergenceError, InputError, RandomError, ResourceError, UnknownError)
}
_PATH_VARIABLES = ("PSIPATH", "PSIDATADIR", "NUMBA_CACHE_DIR", "PYTHONPATH")


def run_worker(job: str, config: TaskConfig) -> dict[str, Any]:
    """Return the fields of an AtomicResult, or raise a QCEngineException with the output in its extras."""
    parent = config.scratch_directory or os.environ.get("PSI_SCRATCH") or None
    try:
        with temporary_directory(parent=parent, suffix="_lpbevvv", messy=config.scratch_messy) as folder:
            files = JobFiles(Path(folder).absolute())
            files.job.write_text(job)
            files.work.mkdir()
            status = run_in_fork(files, _environment(config.ncores), config.scratch_messy)
            answer = json.loads(files.answer.read_text()) if files.answer.exists() else None
            logs = {"stdout": _text_of(files.output), "stderr": _text_of(files.console)}
    except OSError as error:
        raise ResourceError(f"Cannot run a job in the scratch directory: {error}") from None

    if answer is None:
        raise _death(status, logs)
    if "result" not in answer:
        error_class, message = _ERRORS[answer["error_type"]], answer["message"]
        if error_class is ConvergenceError:
            message += _end_of(logs["stdout"], "Psi4's output")
        raise error_class(message, extras={**logs, "provenance": {"user_files": answer["user_files"]}})
    answer["result"]["provenance"] = {"user_files": answer["user_files"]}
    return {**answer["result"], "stdout": logs["stdout"], "stderr": logs["stderr"] or None}


def absolute_environment() -> dict[str, str]:
    """This process's environment, for one that starts in another directory and must find the same files."""
    environment = dict(os.environ)
    for name in _PATH_VARIABLES:
        if paths := environment.get(name):
            absolute = (str(Path(path).expanduser().absolute()) for path in paths.split(os.pathsep))
            environment[name] = os.pathsep.join(absolute)
    return environment


def _environment(ncores: int) -> dict[str, str]:
    return absolute_environment() | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "KMP_LOCK_KIND": "tas",  # With any other kind of lock, Psi4 crashes after a fork.
        "OMP_NUM_THREADS": str(ncores),
        "MKL_NUM_THREADS": str(ncores),
        "NUMBA_NUM_THREADS": str(ncores),
        "OPENBLAS_NUM_THREADS": "1",  # Its own threads would compete with Psi4's for the same cores.
        "PYTHONFAULTHANDLER": "1",  # A crash then says where it happened.
        "PYTHONUNBUFFERED": "1",
    }


def _death(status: int, logs: dict[str, str]) -> QCEngineException:
    """The error for a worker that left no answer."""
    last_words = _end_of(logs["stdout"], "Psi4's output") + _end_of(logs["stderr"], "the console")
    if status >= 0:
        return UnknownError(f"Psi4 exited with status {status} and no result.{last_words}", extras=logs)
    name = next((known.name for known in signal.Signals if known == -status), f"signal {-status}")
    message = f"The Psi4 process was killed by {name}."
    if name in ("SIGKILL", "SIGXCPU", "SIGXFSZ"):  # A retry would meet the same limit.
        hint = "The usual cause is a limit on memory, time or disk space."
        return ResourceError(f"{message} {hint}{last_words}", extras=logs)
    if "bad_alloc" in logs["stderr"]:  # Thrown inside an OpenMP region, it aborts the process.
        return ResourceError(f"{message} It ran out of memory.{last_words}", extras=logs)
    return RandomError(message + last_words, extras=logs)


def _text_of(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _end_of(text: str, name: str) -> str:
    lines = text.strip().splitlines()[-30:]
    return "\n".join([f"\n\nThe end of {name}:", *lines]) if lines else ""
