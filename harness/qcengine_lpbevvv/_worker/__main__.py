"""Read a job from its folder, run it, and leave an answer there."""

import contextlib
import json
import os
import sys
import threading
from pathlib import Path
from typing import Any

from .._files import JobFiles
from .errors import ResourceFault, describe

_REMOVE_FOLDER = "import shutil, sys; shutil.rmtree(sys.argv[1], ignore_errors=True)"
_leaving = threading.Lock()  # Neither thread may end the process while the other is finishing.


def main(files: JobFiles, messy: bool) -> None:
    if hasattr(os, "setpgrp"):
        os.setpgrp()  # Outlive a kill of the caller's process group, to clean up after it.
    threading.Thread(target=_die_with_caller, args=(files, messy), daemon=True).start()
    os.chdir(files.work)
    user_files: dict[str, str | None] = {}
    try:
        answer = json.dumps({"result": _run(files, user_files), "user_files": user_files})
    except Exception as error:
        answer = json.dumps({**describe(error), "user_files": user_files})
    with _leaving:
        unfinished = files.answer.with_suffix(".part")
        unfinished.write_text(answer)
        unfinished.rename(files.answer)
        os._exit(0)  # Psi4's teardown only tidies a folder that is about to go.


def _run(files: JobFiles, user_files: dict[str, str | None]) -> dict[str, Any]:
    try:
        import psi4

        from . import plugin  # noqa: F401  It refuses a Psi4 that it cannot work with.
    except Exception as error:
        raise ResourceFault(f"Psi4 and its plugin cannot be loaded: {error!r}") from error
    from .calculation import calculate

    sys.path[:] = filter(None, sys.path)  # A build of Psi4 may add the working directory. The job's files are data.
    job = json.loads(files.job.read_text())
    for name, text in job["extra_infiles"].items():
        (files.work / name).write_text(text, encoding="utf-8")
    psi4.core.set_output_file(str(files.output), False)
    try:
        return calculate(job, files, user_files)
    finally:
        psi4.core.close_outfile()


def _die_with_caller(files: JobFiles, messy: bool) -> None:
    os.read(0, 1)  # Returns when the caller's end of the pipe closes.
    _leaving.acquire()
    if not messy:
        # Psi4's threads are still running, and would add files or abort as theirs went. An exec ends them first.
        with contextlib.suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-I", "-S", "-c", _REMOVE_FOLDER, str(files.folder)])
    os._exit(1)


if __name__ == "__main__":
    main(JobFiles(Path(sys.argv[1])), messy="--messy" in sys.argv[2:])
