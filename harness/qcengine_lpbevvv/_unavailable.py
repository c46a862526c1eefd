"""A stand-in for the harness where it cannot load. It is silent until someone asks for the program."""

from typing import Any, NoReturn

import qcengine
from qcengine.exceptions import ResourceError
from qcengine.programs.model import ProgramHarness


def register_unavailable(reason: str) -> None:
    class Unavailable(ProgramHarness):
        @staticmethod
        def found(raise_error: bool = False) -> bool:
            if raise_error:
                raise ResourceError(reason)
            return False

        def compute(self, input_data: Any, config: Any) -> NoReturn:
            raise ResourceError(reason)

    if "lpbevvv" not in qcengine.list_all_programs():
        abilities = ("scratch", "thread_safe", "thread_parallel", "node_parallel", "managed_memory")
        qcengine.register_program(Unavailable(name="lpbevvv", **dict.fromkeys(abilities, False)))
