"""Leaving Psi4 ready for the next job after one of ours has failed."""

import inspect
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from psi4.driver import p4util

from . import versions


@contextmanager
def cleanup_after_failure() -> Iterator[None]:
    """Psi4's driver restores the options that it has changed only when a job succeeds. Do it for a failed one.

    Otherwise the reference and the convergence thresholds of this job would override the user's in the next.
    """
    try:
        with versions.timers_stopped_after_failure():
            yield
    except BaseException as error:
        inner = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        outer = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
        for frame in (*reversed(inner), *outer):
            if frame.f_globals.get("__name__", "").startswith("psi4.driver"):
                for value in reversed(list(frame.f_locals.values())):
                    if isinstance(value, p4util.OptionsState):
                        value.restore()
        raise
