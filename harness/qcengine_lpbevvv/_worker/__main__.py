"""Load Psi4 and the plugin. Then, in a fork for each job: read it from its folder, run it, and answer there."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._files import JobFiles
from .errors import ResourceFault, describe
from .forks import serve

_is_fully_loaded = False


def load() -> None:
    """If this fails, each job tries again and reports the cause."""
    with suppress(Exception):
        import psi4  # noqa: F401

        from . import calculation  # noqa: F401
    # A build of Psi4 may add the working directory, and Python has added the first job's. A job's files are data.
    sys.path[:] = [path for path in sys.path if path and Path(path) != Path.cwd()]


def load_more() -> None:
    """What the first job of a process would load on its way. None of it depends on a job, or starts a thread."""
    global _is_fully_loaded  # noqa: PLW0603
    if not _is_fully_loaded:
        with suppress(Exception):
            from . import plugin

            _is_fully_loaded = plugin.load_ahead()


def work(files: JobFiles) -> None:
    os.environ["PSI_SCRATCH"] = str(files.folder)
    os.chdir(files.work)
    user_files: dict[str, str | None] = {}
    try:
        answer = json.dumps({"result": _run(files, user_files), "user_files": user_files})
    except Exception as error:
        answer = json.dumps({**describe(error), "user_files": user_files})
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

    psi4.core.IOManager.shared_object().set_default_path(str(files.folder))
    job = json.loads(files.job.read_text())
    for name, text in job["extra_infiles"].items():
        (files.work / name).write_text(text, encoding="utf-8")
    psi4.core.set_output_file(str(files.output), False)
    try:
        return calculate(job, files, user_files)
    finally:
        psi4.core.close_outfile()


if __name__ == "__main__":
    serve(load, load_more, work)
