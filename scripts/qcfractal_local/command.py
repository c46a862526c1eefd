"""The command line of scripts/qcfractal."""

import argparse
import csv
import math
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qcengine
from qcportal import PortalClient, PortalRequestError

from _setup.process import SetupError

from . import dataset, fractal, records, workspace
from .process import LOOPBACK, RunError

_SAMPLE = Path(__file__).resolve().parents[2] / "samples" / "qcengine" / "dimers.json"


def main() -> None:
    options = _parser().parse_args()
    for name in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(name) != signal.SIG_IGN:  # As under nohup.
            signal.signal(name, lambda number, _: sys.exit(128 + number))
    os.umask(0o077)  # The folder holds passwords.
    os.environ["no_proxy"] = LOOPBACK  # The lower-case name takes precedence.
    try:
        data = dataset.read(options.dataset, options.counterpoise)
        _check_program()
        with workspace.opened(options.folder) as folder:
            sys.exit(_run(data, folder, options))
    except (RunError, SetupError, PortalRequestError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/qcfractal",
        description="Start PostgreSQL, a QCFractal server and a compute manager on loopback, run a data set, "
        "print its energies as CSV, and stop them.",
    )
    add = parser.add_argument
    add("dataset", nargs="?", type=Path, default=_SAMPLE, help="a JSON file (default: ten sample dimers)")
    add("--counterpoise", action="store_true", help="add counterpoise-corrected interaction energies")
    add("--folder", type=Path, help="keep the database and the logs here; a later run resumes from them")
    add("--retry", action="store_true", help="also run again the jobs that failed on their input or did not converge")
    add("--workers", type=_positive(int), help="jobs at a time (default: enough to fill the cores)")
    add("--cores", type=_positive(int), default=1, help="cores for each job (default: 1)")
    add("--memory", type=_positive(float), default=2.0, help="GiB for each job (default: 2)")
    return parser


def _positive(kind: type) -> Callable[[str], Any]:
    def positive_number(text: str) -> Any:
        if not 0 < (value := kind(text)) < math.inf:
            raise ValueError(text)
        return value

    return positive_number


def _check_program() -> None:
    """Without the program the records would wait for ever."""
    import qcengine_lpbevvv  # noqa: F401

    try:
        qcengine.get_program("lpbevvv")
    except qcengine.exceptions.QCEngineException as error:
        raise RunError(error.raw_message) from None


def _run(data: dataset.DataSet, folder: Path, options: argparse.Namespace) -> int:
    print(f"Starting PostgreSQL and the server in {folder}", file=sys.stderr)
    with fractal.server(folder) as server:
        print(f"Serving on {server.address}", file=sys.stderr)
        client = PortalClient(server.address, server.username, server.password, show_motd=False)
        batch = records.Batch(client, data, options.retry)
        if batch.unfinished:
            _compute(batch, server, folder, options)
        return _report(batch.by_name(), options.counterpoise)


def _compute(batch: records.Batch, server: fractal.Server, folder: Path, options: argparse.Namespace) -> None:
    workers = options.workers or _workers_that_fit(options.cores, options.memory)
    manager = fractal.Manager(folder, server, workers, options.cores, options.memory)

    def supervise() -> None:
        server.service.check()
        manager.keep_alive()

    try:
        batch.wait(supervise)
    finally:
        manager.stop()


def _workers_that_fit(cores: int, memory: float) -> int:
    host = qcengine.config.get_global()
    return max(1, int(min(host["ncores"] / cores, host["memory"] / memory)))


def _report(results: dict[str, list[Any]], counterpoise: bool) -> int:
    """Print a row for each molecule, empty where a record failed, and return the exit status."""
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["name", "energy_hartree", *(["interaction_hartree"] if counterpoise else [])])
    status = 0
    for name, system in results.items():
        if failed := [record for record in system if record.status != "complete"]:
            error = failed[0].error or {"error_type": failed[0].status.value, "error_message": ""}
            print(f"error: {name}: {error['error_type']}: {error['error_message']}", file=sys.stderr)
            table.writerow([name, "", *([""] if counterpoise else [])])
            status = 1
            continue
        whole, *fragments = (record.return_result for record in system)
        energies = [whole, whole - sum(fragments)] if counterpoise else [whole]
        table.writerow([name, *(f"{energy:.10f}" for energy in energies)])
    return status
