"""The ProgramHarness: find the program, give its version, run a job, return a result."""

import ast
import sys
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar

import qcelemental.exceptions
import qcengine
from qcelemental.models.v2 import AtomicInput, AtomicResult
from qcengine.config import TaskConfig, get_global
from qcengine.exceptions import InputError, QCEngineException, ResourceError
from qcengine.programs.model import ProgramHarness

from ._job import serialize_job
from ._process import run_worker

_PLUGIN = "psi4_lpbevvv"
_BAD_MOLECULE = (qcelemental.exceptions.ValidationError, qcelemental.exceptions.NotAnElementError)
_host_lock = threading.Lock()


class LPBEVVVHarness(ProgramHarness):
    """Psi4 with the plugin psi4_lpbevvv. The calling process imports neither."""

    _defaults: ClassVar[dict[str, Any]] = {
        "name": "lpbevvv",
        "scratch": True,
        "thread_safe": True,
        "thread_parallel": True,
        "node_parallel": False,
        "managed_memory": True,
    }
    version_cache: dict[str, str] = {}  # noqa: RUF012  A pydantic field, which `qcengine info` reads.

    @staticmethod
    def found(raise_error: bool = False) -> bool:
        missing = [name for name in ("psi4", _PLUGIN) if _source_of(name) is None]
        if missing and raise_error:
            # QCEngine would replace the message of a ModuleNotFoundError with one that names no cause.
            raise ResourceError(
                f"The program lpbevvv needs Psi4 and its plugin, but {sys.executable} cannot import "
                f"{' or '.join(missing)}. Install Psi4 1.11 or later (conda install -c conda-forge psi4) and the "
                "plugin into the same environment."
            )
        return not missing

    def get_version(self) -> str:
        """The version of the plugin. That of Psi4 is in each result's provenance."""
        self.found(raise_error=True)
        source = str(_source_of(_PLUGIN))
        if source not in self.version_cache:
            self.version_cache[source] = _version_in(Path(source))
        return self.version_cache[source]

    def build_input_model(self, data: Any, *, return_input_schema_version: bool = False) -> Any:
        # QCEngine fills its description of the host on first use, and a second thread can see it half
        # filled. This is the last call that it makes to a harness before it reads that description.
        with _host_lock:
            get_global()
        try:
            return super().build_input_model(data, return_input_schema_version=return_input_schema_version)
        except _BAD_MOLECULE as error:  # QCEngine would report these as unknown errors.
            raise InputError(f"Invalid molecule: {error.message}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The input is not valid QCSchema: {error!r}") from None

    def compute(self, input_data: AtomicInput, config: TaskConfig) -> AtomicResult:
        provenance = {
            "creator": "lpbevvv",
            "version": self.get_version(),
            "routine": "qcengine_lpbevvv",
            "psi4_version": psi4_version(),
            "nthreads": config.ncores,
            "memory": round(config.memory, 3),
            "user_files": {},
        }
        try:
            job = serialize_job(input_data, config)
            result = run_worker(job, config)
        except QCEngineException as error:  # Whoever keeps a failure can then tell whether it would happen again.
            extras = error.extras or {}
            error.extras = extras | {"provenance": provenance | extras.get("provenance", {})}
            raise
        result["native_files"]["input"] = job
        result["provenance"] = provenance | result["provenance"]
        return AtomicResult(input_data=input_data, molecule=input_data.molecule, success=True, **result)


def _source_of(package: str) -> str | None:
    """A package's __init__.py. A bare folder of the same name has none."""
    spec = find_spec(package)
    return spec.origin if spec else None


def psi4_version() -> str | None:
    """That of the Psi4 which a job would get."""
    metadata = Path(str(_source_of("psi4"))).parent / "metadata.py"
    return _version_in(metadata) if metadata.exists() else None


def _version_in(source: Path) -> str:
    """Read __version__ from the copy that will run; importing it would load Psi4 into the caller."""
    for statement in ast.parse(source.read_bytes()).body:
        match statement:
            case ast.Assign([ast.Name("__version__")], ast.Constant(str(version))):
                return version
    raise ResourceError(f"{source} states no __version__.")


if "lpbevvv" not in qcengine.list_all_programs():
    qcengine.register_program(LPBEVVVHarness())
