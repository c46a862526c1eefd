"""Each way to install the project gives the same files, and they run away from the checkout.

Every installation goes into an empty environment that borrows Psi4 and the dependencies from this one.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

PROJECT = Path(__file__).resolve().parents[1]
SOURCES = {
    "psi4_lpbevvv": PROJECT / "psi4_lpbevvv",
    "qcengine_lpbevvv": PROJECT / "harness/qcengine_lpbevvv",
    "qcengine_lpbevvv.pth": PROJECT / "harness/qcengine_lpbevvv.pth",
}
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation")

MAIN_JOB = """
import json, psi4, psi4_lpbevvv
psi4.core.set_output_file("output.dat", False)
psi4.geometry("He 0 0 0\\nHe 0 0 5.6\\nunits bohr")
energy = psi4.energy("lpbevvv/def2-svp")
print(json.dumps([psi4_lpbevvv.__file__, energy, psi4.variable("LPBEVVV E6 ENERGY")]))
"""

# Imports only qcengine, as QCFractal's manager does, and so depends on the start-up hook.
HARNESS_JOB = """
import json, sys, qcengine
job = {
    "molecule": {"symbols": ["He", "He"], "geometry": [0, 0, 0, 0, 0, 5.6]},
    "driver": "energy",
    "model": {"method": "lpbevvv", "basis": "def2-svp"},
}
result = qcengine.compute(job, "lpbevvv", raise_error=True)
print(json.dumps([sys.modules["qcengine_lpbevvv"].__file__, float(result.return_result)]))
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def require(program):
    return shutil.which(program) or pytest.skip(f"needs {program}")


def files_under(path):
    found = [path] if path.is_file() else path.rglob("*")
    return {
        file.relative_to(path.parent).as_posix() for file in found if file.is_file() and "__pycache__" not in file.parts
    }


class Target:
    """An environment to install into."""

    def __init__(self, scratch):
        self.scratch = scratch
        self.prefix = scratch / "environment"
        self.python = self.prefix / "bin/python"
        self.site = Path(sysconfig.get_path("purelib", vars={"base": self.prefix}))
        venv.create(self.prefix, symlinks=True)
        # Plain paths: the .pth files in those folders, which lead to the checkout, are not read.
        psi4 = Path(importlib.util.find_spec("psi4").origin).parents[1]
        borrowed = [path for path in sys.path if path.endswith("-packages") or Path(path) == psi4]
        (self.site / "borrowed.pth").write_text("\n".join(borrowed))

    def pip_install(self, source):
        run(*PIP, "--python", self.python, "install", "--ignore-installed", *OFFLINE, source, cwd=self.scratch)

    def files(self):
        return set().union(*(files_under(self.site / name) for name in SOURCES))

    def check_jobs(self, launcher=(), **variables):
        """Run the main job and the same through QCEngine."""
        hidden = ("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LPBEVVV_")
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}
        options = {"cwd": self.scratch, "env": {**inherited, **variables}}
        plugin, energy, e6 = json.loads(run(*launcher, self.python, "-c", MAIN_JOB, **options))
        harness, result = json.loads(run(*launcher, self.python, "-c", HARNESS_JOB, **options))
        assert Path(plugin).is_relative_to(self.site)
        assert Path(harness).is_relative_to(self.site)
        assert e6 < 0
        assert result == pytest.approx(energy, abs=1e-6)


@pytest.fixture
def target(tmp_path):
    return Target(tmp_path)


@pytest.fixture(scope="module")
def source_files():
    return set().union(*map(files_under, SOURCES.values()))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source distribution, so that it shows both to be complete."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "hatchling", "build", "--target", "sdist", "--directory", folder, cwd=PROJECT)
    run(*PIP, "wheel", *OFFLINE, "--no-cache-dir", "--wheel-dir", folder, *folder.glob("*.tar.gz"))
    return next(folder.glob("*-py3-none-any.whl"))


@pytest.fixture
def requirements(wheel, tmp_path):
    shutil.unpack_archive(wheel, tmp_path, "zip")
    return list(map(Requirement, metadata.Distribution.at(next(tmp_path.glob("*.dist-info"))).requires))


@pytest.fixture
def build(target):
    """A configured CMake build folder."""
    folder = target.scratch / "build"
    psi4 = shutil.which("psi4", path=Path(sys.executable).parent) or require("psi4")
    settings = (f"-DPSI4_EXECUTABLE={psi4}", f"-DCMAKE_INSTALL_PREFIX={target.prefix}")
    run(require("cmake"), "-S", PROJECT, "-B", folder, *settings)
    return folder


def install_from_git(target):
    require("git")
    if not (PROJECT / ".git").exists():
        pytest.skip("needs a git checkout")
    target.pip_install(f"git+{PROJECT.as_uri()}")


def test_wheel_holds_the_two_packages_and_the_hook(wheel, target, source_files):
    target.pip_install(wheel)
    assert target.files() == source_files
    assert {path.name for path in target.site.iterdir() if path.suffix != ".dist-info"} == {
        "borrowed.pth",
        *SOURCES,
    }


@pytest.mark.parametrize(("name", "version"), [("numpy", "2.99"), ("qcengine", "0.50"), ("qcengine", "9")])
def test_requirements_accept_what_a_psi4_environment_has(requirements, name, version):
    (requirement,) = (each for each in requirements if each.name == name and not each.marker)
    assert version in requirement.specifier


def test_conda_environment_has_every_requirement(requirements):
    listed = yaml.safe_load((PROJECT / "environment.yml").read_text())["dependencies"]
    assert {str(each) for each in requirements if not each.marker} <= set(listed)


def test_citation_credits_the_paper():
    paper = yaml.safe_load((PROJECT / "CITATION.cff").read_text())["preferred-citation"]
    assert [author["family-names"] for author in paper["authors"]] == ["Laikov"]
    assert "2511.04169" in paper["url"]


@pytest.fixture(scope="module")
def compiled_kernels(tmp_path_factory):
    """The checkout's cache, with all that the main job needs. It serves any copy of the same source."""
    where = "from psi4_lpbevvv._support.cache_folders import folders; print(folders().writable.path)"
    return Path(run(sys.executable, "-c", MAIN_JOB + where, cwd=tmp_path_factory.mktemp("job")).splitlines()[-1])


def copy_kernels(source, destination):
    destination.mkdir(mode=0o755, parents=True)
    for kernel in source.glob("*.kernel"):
        shutil.copy(kernel, destination)


@pytest.mark.long
@pytest.mark.parametrize("ahead", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["compiled ahead", "cold"])
def test_wheel_runs_when_it_and_the_home_folder_are_read_only(wheel, target, compiled_kernels, ahead):
    # Without this capability root obeys permissions too, and can still reach a Python under its own home.
    as_root = os.geteuid() == 0
    launcher = [require("setpriv"), "--bounding-set=-dac_override", "--inh-caps=-all"] if as_root else []
    target.pip_install(wheel)
    if ahead:
        copy_kernels(compiled_kernels, target.site / "psi4_lpbevvv/__pycache__/kernels")
    home, temporary = target.prefix / "home", target.scratch / "tmp"
    home.mkdir()
    temporary.mkdir()
    before = set(target.prefix.rglob("*"))
    run("chmod", "-R", "a-w", target.prefix)
    try:
        target.check_jobs(launcher, HOME=str(home), TMPDIR=str(temporary))
    finally:
        run("chmod", "-R", "u+w", target.prefix)
    assert set(target.prefix.rglob("*")) == before
    assert any(temporary.rglob("*.kernel")) != ahead


def test_pip_installs_every_committed_file_from_git(target):
    install_from_git(target)
    committed = run("git", "ls-tree", "-r", "--name-only", "HEAD", *SOURCES.values(), cwd=PROJECT)
    assert target.files() == {line.removeprefix("harness/") for line in committed.splitlines()}


@pytest.mark.slow
def test_installation_from_git_runs(target):
    install_from_git(target)
    target.check_jobs()


def test_cmake_installs_the_same_files_as_the_wheel(build, target, source_files):
    run("cmake", "--install", build)
    assert target.files() == source_files


@pytest.mark.slow
def test_installation_by_cmake_runs(build, target):
    run("cmake", "--install", build)
    target.check_jobs()


def test_ctest_knows_every_sample(build):
    tests = json.loads(run("ctest", "--show-only=json-v1", cwd=build))["tests"]
    samples = {path.parent.name for path in PROJECT.glob("samples/*/input.dat")}
    assert {test["name"] for test in tests} == samples


@pytest.mark.parametrize("pattern", ["^water-dimer$", pytest.param(".", marks=pytest.mark.slow)])
@pytest.mark.long
def test_ctest_passes_and_writes_only_to_the_build_folder(build, compiled_kernels, pattern):
    copy_kernels(compiled_kernels, build / "sample-runs/.numba/psi4_lpbevvv")
    before = set(PROJECT.glob("samples/**/*"))
    run("ctest", "--output-on-failure", "--no-tests=error", "--tests-regex", pattern, cwd=build)
    assert (build / "sample-runs/water-dimer/output.dat").is_file()
    assert set(PROJECT.glob("samples/**/*")) == before
