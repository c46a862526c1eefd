"""Where a job's time goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from .jit import compilation


class Stopwatch(dict[str, float]):
    """Seconds spent in each stage. Compilation counts as a stage of its own."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start, compiled_before = perf_counter(), compilation.seconds
        yield
        if compiling := compilation.seconds - compiled_before:
            self["compilation"] = self.get("compilation", 0.0) + compiling
        self[name] = self.get(name, 0.0) + perf_counter() - start - compiling
