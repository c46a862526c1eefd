"""Each test gets a clean Psi4 in a folder of its own."""

import psi4
import pytest


@pytest.fixture(autouse=True)
def clean_psi4(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    psi4.core.set_output_file("output.dat", False)
    psi4.core.set_memory_bytes(2 * 10**9, True)
    psi4.core.set_num_threads(1, quiet=True)
    psi4.core.clean_options()
    namespace = psi4.core.IO.get_default_namespace()
    yield
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.core.clean_variables()
    psi4.core.IO.set_default_namespace(namespace)
