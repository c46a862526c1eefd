"""A Hessian that the user gives optking. Psi4 would compute another in its place, and overwrite the file."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import optking
from psi4 import core

from ..system import seams


def with_users_hessian() -> AbstractContextManager[object]:
    return seams.wrapped(optking.opt_helper.CustomHelper, "calculations_needed", _needed)


def _needed(original: Callable[[Any], tuple[str, ...]], helper: Any) -> tuple[str, ...]:
    needed = original(helper)
    if not helper.params.cart_hess_read:  # optking switches it off once it has used the Hessian.
        return needed
    file = Path(helper.params.hessian_file)
    if not file.name:  # That of HESSIAN_WRITE.
        file = Path(core.get_writer_file_prefix(core.get_active_molecule().name()) + ".hess")
    helper.HX = optking.hessian.from_file(file)
    return tuple(name for name in needed if name != "hessian")
