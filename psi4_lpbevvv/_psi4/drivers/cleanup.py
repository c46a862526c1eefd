"""Leaving Psi4 ready for the next job after one of ours has failed or been refused.

Psi4 tidies up only after a job that succeeds.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from psi4 import ConvergenceError, core
from psi4.driver import p4util

_FAILED_STEP = re.compile(r".*Traceback \(most recent call last\):\n(?: [^\n]*\n)+(?:\w+\.)*(\w+:?.*)", re.DOTALL)


@contextmanager
def cleanup_after_failure() -> Iterator[None]:
    """For a whole job, from before Psi4's driver sets its thresholds."""
    output, namespace, molecule = core.get_output_file(), core.IO.get_default_namespace(), core.get_active_molecule()
    earlier_options = ExitStack()
    earlier_options.enter_context(p4util.hold_options_state())
    try:
        yield
    except BaseException as error:
        core.clean_timers()  # The next SCF would refuse to start one that is still running.
        if core.get_output_file() != output:  # A displacement or a fragment has had a file of its own.
            core.set_output_file(output, True)
        earlier_options.close()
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
