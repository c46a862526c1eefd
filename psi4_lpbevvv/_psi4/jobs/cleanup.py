"""Leaving Psi4 ready for the next job after one of ours has failed or been refused.

Psi4 tidies up only after a job that succeeds.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from psi4 import ConvergenceError, core

from .. import old_psi4
from ..patching import replaced

_FAILED_STEP = re.compile(r".*Traceback \(most recent call last\):\n(?: [^\n]*\n)+(?:\w+\.)*(\w+:?.*)", re.DOTALL)


@contextmanager
def cleanup_after_failure() -> Iterator[None]:
    """For a whole job, from before Psi4's driver sets its thresholds."""
    output, namespace, molecule = core.get_output_file(), core.IO.get_default_namespace(), core.get_active_molecule()
    restore_options = old_psi4.options_restorer()
    try:
        with _timers_stopped_after_failure():
            yield
    except BaseException as error:
        if core.get_output_file() != output:  # A displacement or a fragment has had a file of its own.
            core.set_output_file(output, True)
        restore_options()
        core.IO.set_default_namespace(namespace)
        if molecule is not None:
            core.set_active_molecule(molecule)
        if not isinstance(error, ConvergenceError):  # That one holds a wavefunction, which a script may go on with.
            core.clean()
        _shorten(error)
        raise


def _shorten(error: BaseException) -> None:
    """The error of a displacement or a fragment holds its whole output, which belongs in the output file."""
    if step := _FAILED_STEP.match(report := str(error)):
        core.print_out(f"\n  psi4_lpbevvv: one step of the job failed.\n\n{report}\n")
        cause = " ".join(step[1].partition("Error occurred in file")[0].split())
        message = f"One step of the job failed, and the output file has its report. {cause}"
        error.args = (message,)
        vars(error).update(message=message, raw_message=message, report=report)


@contextmanager
def _timers_stopped_after_failure() -> Iterator[None]:
    """An exception leaves timers running, and the next SCF would refuse to start them.

    Psi4 cannot be asked which are running. Version 1.3 cannot reset them, and deadlocks after stopping one that is
    not running. So we keep a list of those that its Python starts.
    """
    start, stop = core.timer_on, core.timer_off
    running: list[str] = []

    def timer_on(name: str) -> None:
        start(name)
        running.append(name)

    def timer_off(name: str) -> None:
        if name in running:
            running.remove(name)
        stop(name)

    with ExitStack() as stack:
        stack.enter_context(replaced(core, "timer_on", timer_on))
        stack.enter_context(replaced(core, "timer_off", timer_off))
        try:
            yield
        except BaseException as error:
            if isinstance(error, RuntimeError) or _FAILED_STEP.match(str(error)):  # C++ may have left its own on.
                with suppress(AttributeError):
                    core.clean_timers()
                    running.clear()
            for name in reversed(running):
                stop(name)
            raise
