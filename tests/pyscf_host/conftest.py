"""Each test gets one thread, and a folder of its own."""

import pytest
from pyscf import lib


@pytest.fixture(autouse=True)
def _one_thread(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with lib.with_omp_threads(1):
        yield
