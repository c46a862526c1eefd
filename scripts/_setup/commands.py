"""The command lines of scripts/setup, scripts/run and scripts/test."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

from . import environment, input_file, programs
from .process import PROJECT, SetupError

EXTRAS = ("ase", "benchmarks", "harness", "paper", "pyscf", "qcfractal", "test")
_MOST_WORKERS = 8


def setup(arguments: list[str]) -> None:
    parser = _parser("setup", "Set up whatever is missing, and print the folder of the environment.")
    parser.add_argument("--extra", action="append", default=[], choices=EXTRAS, help="install these dependencies too")
    parser.add_argument("--no-psi4", action="store_true", help="make the environment that has no Psi4")
    options = parser.parse_args(arguments)
    if options.no_psi4 and "qcfractal" in options.extra:
        parser.error("--extra qcfractal needs Psi4")
    print(environment.without_psi4(options.extra) if options.no_psi4 else _prepare(options.psi4, options.extra))


def run(arguments: list[str]) -> None:
    parser = _parser("run", "Set up whatever is missing, then run a Psi4 input. Other arguments go to psi4.")
    parser.usage = "%(prog)s [--psi4 PATH] INPUT [psi4's arguments, such as -n 2 -o stdout]"
    options, rest = parser.parse_known_args(arguments)
    if not rest:
        parser.error("name an input, such as samples/water-dimer/input.dat")
    if not rest[0].startswith("-") and not Path(rest[0]).is_file():
        parser.error(f"there is no input file {rest[0]!r}")
    rest = input_file.readable(rest)
    os.environ["PYTHONUTF8"] = "1"  # Psi4 would read the input in the locale's encoding.
    _become(_prepare(options.psi4, []), "psi4", rest)


def test(arguments: list[str]) -> None:
    parser = _parser("test", "Set up whatever is missing, then run the tests. Other arguments go to pytest.")
    parser.add_argument("--qcfractal", action="store_true", help="install QCFractal and PostgreSQL, test them too")
    parser.add_argument("--no-psi4", action="store_true", help="test the core and PySCF without Psi4")
    options, rest = parser.parse_known_args(arguments)
    if options.no_psi4:
        if options.qcfractal:
            parser.error("--qcfractal needs Psi4")
        folder = environment.without_psi4(["test", "pyscf"])
        rest = ["-o", "testpaths=tests/core tests/pyscf_host psi4_lpbevvv/pyscf", *rest]
    elif options.qcfractal:
        folder = _prepare(options.psi4, ["test", "qcfractal"])
        rest = ["--qcfractal", *rest]
    else:
        folder = _prepare(options.psi4, ["test"])
    if not options.no_psi4:
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), *map(str, programs.for_packaging_tests())])
    os.chdir(PROJECT)
    # Each worker runs Psi4 with up to 2 GB. A later -n of the user's wins.
    workers = ["--numprocesses=logical", f"--maxprocesses={_MOST_WORKERS}", "--dist=worksteal"]
    _become(folder, "python", ["-m", "pytest", *workers, *rest])


def main() -> None:
    # As an exception, this also ends the installer that is running, which would otherwise disturb the next attempt.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        {"setup": setup, "run": run, "test": test}[sys.argv[1]](sys.argv[2:])
    except (SetupError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"scripts/{name}", description=description, allow_abbrev=False)
    parser.add_argument(
        "--psi4",
        metavar="PATH",
        default=os.environ.get("LPBEVVV_PSI4"),
        help="use this psi4 command, in an environment of its own under .venvs; the word conda-forge stands for "
        "the Psi4 from there, which is installed if need be (default: $LPBEVVV_PSI4)",
    )
    return parser


def _prepare(psi4: str | None, extras: list[str]) -> Path:
    folder = environment.with_psi4(psi4, extras)
    if "qcfractal" in extras:
        programs.postgresql()
    return folder


def _become(folder: Path, program: str, arguments: list[str]) -> NoReturn:
    """Replace this process with one of the environment's programs, which then gets signals directly."""
    os.environ["PATH"] = os.pathsep.join([str(folder / "bin"), *os.get_exec_path()])
    command = str(folder / "bin" / program)
    os.execv(command, [command, *arguments])
