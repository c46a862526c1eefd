"""The examples of the README and the tutorial print what those pages say, to two units of the last digit.

Those figures are regression values.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from psi4_jobs import PSI4_COMMAND
from references import ROOT

EXAMPLE = re.compile(r"```python (psi4|script)\n(.*?)```\n\n```text printed\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?")
EXAMPLES = {
    f"{Path(page).stem} {number}": found
    for page in ("README.md", "docs/tutorial.md")
    for number, found in enumerate(EXAMPLE.findall((ROOT / page).read_text()), 1)
}


def test_every_example_is_found():
    assert len(EXAMPLES) == 6


@pytest.mark.long
@pytest.mark.parametrize(("kind", "source", "expected"), EXAMPLES.values(), ids=EXAMPLES)
def test_example(kind, source, expected):
    Path("input.dat").write_text(source)
    command = [PSI4_COMMAND if kind == "psi4" else sys.executable, "input.dat"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", expected).split()
    for found, figure in zip(NUMBER.findall(printed), NUMBER.findall(expected), strict=True):
        assert float(found) == pytest.approx(float(figure), abs=2.01 * 10.0 ** -len(figure.partition(".")[2]))


@pytest.mark.parametrize("name", ["molecule", "solid"])
@pytest.mark.long
def test_sample_on_arrays(name):
    """Each checks its own result."""
    run = subprocess.run([sys.executable, ROOT / f"samples/arrays/{name}.py"], capture_output=True, check=False)
    assert run.returncode == 0, run.stderr
