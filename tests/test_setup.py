"""scripts/setup, scripts/run and scripts/test, on a copy of the project and with stand-ins for Psi4 and the installers.

Nothing here uses the network.
"""

import hashlib
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tarfile
import time
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml

PROJECT = Path(__file__).resolve().parents[1]
AWKWARD = "it's a $(folder) `x`"

# Answers --psiapi-path as Psi4 does, and otherwise reports how it was started.
FAKE_PSI4 = """
import json, sys
from pathlib import Path
prefix = Path(__file__).parents[1]
if sys.argv[1:] == ["--psiapi-path"]:
    print(f"export PATH={prefix}/bin:$PATH  # python interpreter")
    print(f"export PATH={prefix}/bin:$PATH  # psi4 executable")
    print(f"export PYTHONPATH={prefix}/lib/modules:$PYTHONPATH  # psi4 pymodule")
    sys.exit()
import numpy, psi4, psi4_lpbevvv
files = {module.__name__: module.__file__ for module in (numpy, psi4, psi4_lpbevvv)}
texts = [Path(word).read_text("utf-8") for word in sys.argv[1:] if word.startswith("/dev/fd/")]
print(json.dumps({"arguments": sys.argv[1:], "prefix": sys.prefix, "copies": texts, **files}))
sys.exit(3 if "--fail" in sys.argv else 0)
"""

# Keeps a list of its calls, and leaves in the home folder what the real tools leave there.
FAKE_CONDA = """
import json, os, shutil, sys, time
from pathlib import Path
here, prefix, home = Path(__file__).parent, Path(sys.argv[sys.argv.index("--prefix") + 1]), Path.home()
settings = (home / ".condarc").read_text() if (home / ".condarc").exists() else None
call = {"arguments": sys.argv[1:], "settings": settings, "process": os.getpid()}
for folder in (home / ".conda", Path(os.environ.get("CONDA_PKGS_DIRS", home / "pkgs"))):
    folder.mkdir(exist_ok=True)
    (folder / "environments.txt").write_text(str(prefix))
shutil.copytree(here.parent / "template", prefix, symlinks=True)
with (here / "calls").open("a") as calls:
    print(json.dumps(call), file=calls)
if os.environ.get("LACKS") in sys.argv:
    sys.exit("nothing provides " + os.environ["LACKS"])
time.sleep(float(os.environ.get("HANGS", 0)))
"""

# Notes what it is asked for, and installs the stand-in for Psi4.
FAKE_RATTLER = """
import json, os, shutil
from unittest.mock import Mock
Client = Gateway = VirtualPackage = Mock()
async def solve(channels, specs, **_):
    print("asked for", json.dumps([channels, specs]))
    return []
async def install(records, prefix, **_):
    shutil.copytree(os.environ["TEMPLATE"], prefix, symlinks=True)
"""


def executable(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return path


def fake_psi4(prefix, version="1.12"):
    """An environment laid out like conda's, which borrows this one's packages."""
    venv.create(prefix, symlinks=True)
    borrowed = [path for path in sys.path if path.endswith("-packages")]
    purelib = Path(sysconfig.get_path("purelib", vars={"base": prefix}))
    (purelib / "borrowed.pth").write_text("\n".join(borrowed))
    (purelib / "psi4.py").write_text("raise ImportError('another Psi4, which must stay hidden')")
    package = prefix / "lib/modules/psi4"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "metadata.py").write_text(f"__version__ = '{version}'\n")
    return executable(prefix / "bin/psi4", f"#!{prefix}/bin/python\n{FAKE_PSI4}")


class Conda:
    """A stand-in for a conda tool, whose Psi4 is 1.11."""

    def __init__(self, scratch, name="micromamba"):
        self.command = executable(scratch / "conda-tool/bin" / name, f"#!{sys.executable}\n{FAKE_CONDA}")
        self.folder = self.command.parent
        self.template = scratch / "conda-tool/template"
        fake_psi4(self.template, "1.11")

    def calls(self):
        record = self.folder / "calls"
        return list(map(json.loads, record.read_text().splitlines())) if record.exists() else []


def contents(folder):
    return {path: path.lstat().st_mtime_ns for path in folder.rglob("*")}


class Clone:
    """The set-up scripts around an empty plugin, on a machine that has only Python and a shell."""

    def __init__(self, scratch):
        self.root = scratch / AWKWARD
        self.tools = scratch / "tools"
        shutil.copytree(PROJECT / "scripts", self.root / "scripts")
        for name in ("pyproject.toml", "environment.yml", "LICENSE", "README.md"):
            shutil.copy(PROJECT / name, self.root)
        for package in ("psi4_lpbevvv", "harness/qcengine_lpbevvv"):
            executable(self.root / package / "__init__.py", '__version__ = "0"\n')
        shutil.copy(PROJECT / "harness/qcengine_lpbevvv.pth", self.root / "harness")
        (self.root / "input.dat").touch()
        self.tools.mkdir()
        (self.tools / "python3").symlink_to(Path(sys.executable).resolve())
        for tool in ("sh", "dirname", "env", "ln", "mkdir", "rm"):
            (self.tools / tool).symlink_to(shutil.which(tool))

    def command(self, words, path, variables):
        hidden = ("LPBEVVV_PSI4", "CONDA_", "MAMBA_")
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}
        # pip reads this setting as the value of build_isolation, so 0 turns isolation off.
        offline = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PYTHONDONTWRITEBYTECODE": "1"}
        search = os.pathsep.join(map(str, [*path, self.tools]))
        return {"args": words, "cwd": self.root, "env": {**inherited, **offline, "PATH": search, **variables}}

    def __call__(self, script, *arguments, path=(), **variables):
        command = self.command([self.root / "scripts" / script, *arguments], path, variables)
        return subprocess.run(**command, capture_output=True, text=True, check=False)

    def choose(self, previous=None, path=(), **variables):
        """The version of the Psi4 that .venv would get and the messages, without the time that pip takes."""
        code = "import sys; from _setup import choice; print(choice.default(sys.argv[1] or None).version)"
        command = self.command(
            [sys.executable, "-c", code, previous or ""], path, variables | {"PYTHONPATH": "scripts"}
        )
        done = subprocess.run(**command, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr.splitlines()


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path)


@pytest.fixture
def setup_code(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    import _setup.commands

    monkeypatch.setattr(_setup.process, "LOG", tmp_path / "setup.log")
    return _setup


@pytest.fixture(scope="module")
def ready(tmp_path_factory):
    """A clone after its first job with a Psi4 on PATH, and that Psi4's files before it."""
    scratch = tmp_path_factory.mktemp("ready")
    psi4 = fake_psi4(scratch / "conda")
    before = contents(scratch / "conda")
    clone = Clone(scratch)
    first = clone("run", "input.dat", path=[psi4.parent])
    assert first.returncode == 0, first.stderr
    return clone, psi4, before, json.loads(first.stdout) | {"terminal": first.stderr}


def test_the_set_up_prints_one_line_a_step_and_logs_the_rest(ready):
    clone, *_, job = ready
    assert [line[:4] for line in job["terminal"].splitlines()] == ["==> "] * 2
    assert "Successfully installed psi4-lpbevvv" in (clone.root / "setup.log").read_text().replace("psi4_", "psi4-")


def test_a_failed_step_shows_the_end_of_its_log(setup_code):
    setup_code.process.run(sys.executable, "-c", "print('an earlier' + ' step')")
    with pytest.raises(setup_code.process.SetupError) as failure:
        setup_code.process.run(sys.executable, "-c", "print(*range(1000), sep='\\n', flush=True); exit('no' + ' disk')")
    lines = str(failure.value).splitlines()
    assert lines[-3:] == ["999", "no disk", f"The whole log is {setup_code.process.LOG}"]
    assert len(lines) < 30
    assert {"an earlier step", "0"} < set(setup_code.process.LOG.read_text().splitlines())


def test_a_psi4_on_path_is_used_with_its_own_numpy_and_left_alone(ready):
    clone, psi4, before, job = ready
    assert Path(job["prefix"]) == clone.root / ".venv"
    assert Path(job["psi4"]).is_relative_to(psi4.parents[1])
    assert Path(job["psi4_lpbevvv"]).is_relative_to(clone.root / "psi4_lpbevvv")
    assert job["numpy"] == np.__file__
    assert contents(psi4.parents[1]) == before
    assert list(clone.root.glob(".venv/lib/*/site-packages/qcengine_lpbevvv.pth"))


def test_the_second_run_installs_nothing_and_remembers_its_psi4(ready):
    clone, *_ = ready
    before = contents(clone.root / ".venv")
    done = clone("run", "input.dat")
    assert (done.returncode, done.stderr) == (0, "")
    assert contents(clone.root / ".venv") == before


def test_subtasks_find_the_running_psi4_though_another_is_on_path(ready):
    clone, psi4, *_ = ready
    command = [clone.root / ".venv/bin/python", "-c", "import shutil; print(shutil.which('psi4'))"]
    found = subprocess.check_output(command, env={"PATH": str(psi4.parent)}, text=True)
    assert Path(found.strip()) == clone.root / ".venv/bin/psi4"


def test_the_environment_has_qcengines_command_though_the_package_is_psi4s(ready):
    clone, *_ = ready
    assert "run-procedure" in subprocess.check_output([clone.root / ".venv/bin/qcengine", "--help"], text=True)


def test_arguments_and_exit_status_pass_through(ready):
    clone, *_ = ready
    arguments = ["input.dat", "-n", "2", "-o", f"{AWKWARD}; echo *", "--fail"]
    done = clone("run", *arguments)
    assert json.loads(done.stdout)["arguments"] == arguments
    assert done.returncode == 3


@pytest.mark.parametrize(
    ("encoding", "arguments", "expected"),
    [
        ("utf-8-sig", ["é job.dat"], ["COPY", "-o", "é job.out"]),
        ("utf-16", ["-n", "2", "é job.dat", "mine.out"], ["-n", "2", "COPY", "mine.out"]),
        ("utf-16-be", ["-i", "é job.dat", "-o", "stdout"], ["-i", "é job.dat", "-o", "stdout", "-i", "COPY"]),
    ],
)
def test_psi4_gets_a_plain_copy_of_an_input_in_another_encoding(ready, encoding, arguments, expected):
    clone, *_ = ready
    saved = "# 1 Å\nHe\N{NO-BREAK SPACE}0 0 0\nx = 'a\N{NO-BREAK SPACE}b'\n".encode(encoding)
    (clone.root / "é job.dat").write_bytes(saved)
    job = json.loads(clone("run", *arguments).stdout)
    assert ["COPY" if word.startswith("/dev/fd/") else word for word in job["arguments"]] == expected
    assert job["copies"] == ["# 1 Å\nHe 0 0 0\nx = 'a\N{NO-BREAK SPACE}b'\n"]
    assert (clone.root / "é job.dat").read_bytes() == saved


def test_input_in_a_legacy_encoding_is_refused_with_its_line(clone):
    (clone.root / "input.dat").write_bytes("# A job\n# 1 Å\n".encode("cp1252"))
    done = clone("run", "input.dat")
    assert done.returncode == 1
    assert "line 2 has the byte 0xc5. Save it as UTF-8." in done.stderr


@pytest.mark.long
def test_another_psi4_gets_its_own_environment(ready, tmp_path):
    clone, *_ = ready
    before = contents(clone.root / ".venv")
    other = fake_psi4(tmp_path / "other")
    done = clone("run", "--psi4", other, "input.dat")
    assert done.returncode == 0, done.stderr
    job = json.loads(done.stdout)
    assert Path(job["prefix"]).parent == clone.root / ".venvs"
    assert Path(job["psi4"]).is_relative_to(tmp_path / "other")
    assert contents(clone.root / ".venv") == before
    assert clone("setup", LPBEVVV_PSI4=str(tmp_path / "other")).stdout.strip() == job["prefix"]


def test_wrappers_and_our_own_launcher_lead_to_the_real_psi4(ready, setup_code, tmp_path, monkeypatch):
    clone, psi4, *_ = ready
    shim = executable(tmp_path / "psi4", '#!/bin/sh\nexec "$REAL" "$@"\n')
    monkeypatch.setenv("REAL", str(psi4))
    for command in (shim, clone.root / ".venv/bin/psi4"):
        found = setup_code.host.describe(command)
        assert (found.script, found.python, found.version) == (psi4, psi4.with_name("python"), "1.12")
    monkeypatch.setenv("PATH", os.pathsep.join([str(clone.root / ".venv/bin"), str(psi4.parent)]))
    assert setup_code.host.on_path() == [psi4]


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_conda_installs_the_environment_file_from_one_channel_and_leaves_the_home_folder_alone(clone, tmp_path, name):
    conda, home = Conda(tmp_path, name), executable(tmp_path / "home/.condarc", "a proxy").parent
    before = contents(home)
    assert clone.choose(path=[conda.folder], HOME=str(home))[0] == "1.11"
    assert clone.choose(HOME=str(home)) == ("1.11", [])
    (call,) = conda.calls()
    prefix = str(clone.root / ".psi4/conda-forge")
    assert [word for word in call["arguments"] if word != "--no-default-packages"] == [
        *("create", "--yes", "--prefix", prefix, "--override-channels", "--channel", "conda-forge"),
        *yaml.safe_load((PROJECT / "environment.yml").read_text())["dependencies"],
    ]
    assert call["settings"] == "a proxy"
    assert contents(home) == before
    assert [path.name for path in (clone.root / ".psi4").iterdir()] == ["conda-forge"]


def test_a_conda_that_the_shell_has_only_as_a_function_is_found(clone, tmp_path):
    assert clone.choose(CONDA_EXE=str(Conda(tmp_path, "conda").command))[0] == "1.11"


def test_an_optional_package_that_conda_forge_lacks_is_left_out(clone, tmp_path):
    assert clone.choose(path=[Conda(tmp_path).folder], LACKS="pyddx")[0] == "1.11"


def test_the_order_is_the_previous_psi4_then_a_current_one_on_path_then_conda_forge(clone, tmp_path):
    conda, old, current = Conda(tmp_path), fake_psi4(tmp_path / "system", "1.9.1"), fake_psi4(tmp_path / "mine")
    broken = executable(tmp_path / "broken/psi4", "#!/bin/sh\nexit 1\n")
    everything = [broken.parent, old.parent, conda.folder, current.parent]
    assert clone.choose(fake_psi4(tmp_path / "previous", "2.0a1"), path=everything) == ("2.0a1", [])
    assert clone.choose(path=everything)[0] == "1.12"
    assert not conda.calls()
    assert clone.choose(path=[old.parent, conda.folder])[0] == "1.11"
    assert clone.choose(path=everything)[0] == "1.12"


@pytest.mark.parametrize("version", ["1.3.2", "1.10"])
def test_an_old_psi4_is_passed_over_with_one_line_and_refused_by_name(clone, tmp_path, version):
    old = fake_psi4(tmp_path / "system", version)
    reason = f"it is Psi4 {version}, and the plugin needs 1.11 or later"
    chosen, lines = clone.choose(old, path=[old.parent, Conda(tmp_path).folder])
    assert chosen == "1.11"
    assert [line for line in lines if str(old) in line] == [f"==> Passing over {old}: {reason}"]

    done = clone("run", "--psi4", old, "input.dat")
    (message,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert reason in message
    assert "--psi4 conda-forge" in message
    assert not list(clone.root.glob(".venv*"))


def test_an_old_psi4_that_the_scripts_installed_is_replaced(clone, tmp_path):
    conda, prefix = Conda(tmp_path), clone.root / ".psi4/conda-forge"
    clone.choose(path=[conda.folder])
    (prefix / "lib/modules/psi4/metadata.py").write_text("__version__ = '1.10'")
    assert clone.choose(prefix / "bin/psi4", path=[conda.folder])[0] == "1.11"


def test_a_failed_installation_shows_the_reason_and_leaves_nothing(clone, tmp_path):
    done = clone("setup", "--psi4", "conda-forge", path=[Conda(tmp_path).folder], LACKS="pip")
    assert done.returncode == 1
    assert "nothing provides pip" in done.stderr
    assert not [*clone.root.glob(".venv*"), *clone.root.glob(".psi4/*")]


@pytest.mark.long
def test_without_a_conda_tool_py_rattler_installs_the_environment_file(clone, tmp_path):
    with zipfile.ZipFile(tmp_path / "py_rattler-0.30.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("rattler.py", FAKE_RATTLER)
        record = "py_rattler-0.30.0.dist-info"
        wheel.writestr(f"{record}/METADATA", "Metadata-Version: 2.1\nName: py-rattler\nVersion: 0.30.0\n")
        wheel.writestr(f"{record}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{record}/RECORD", "")
    assert clone.choose(PIP_FIND_LINKS=str(tmp_path), TEMPLATE=str(Conda(tmp_path).template))[0] == "1.11"
    packages = yaml.safe_load((PROJECT / "environment.yml").read_text())["dependencies"]
    assert f"asked for {json.dumps([['conda-forge'], packages])}" in (clone.root / "setup.log").read_text()
    assert [path.name for path in (clone.root / ".psi4").iterdir()] == ["conda-forge"]


def with_rattler(setup_code, scratch, *specs):
    """The real py-rattler, which the extra "test" has."""
    setup_code.process.run(sys.executable, setup_code.conda._WITH_RATTLER, scratch / "prefix", scratch, *specs)


def test_py_rattler_reads_the_environment_file_and_takes_the_right_build_from_a_mirror(
    setup_code, tmp_path, monkeypatch
):
    from rattler import Subdir

    channel, packages = tmp_path / "mirror/conda-forge", {}
    (channel / "noarch").mkdir(parents=True)
    for number, build in enumerate(["openmp_0", "pthreads_1"]):
        index = {"name": "libopenblas", "version": "1", "build": build, "build_number": number, "subdir": "noarch"}
        archive = channel / f"noarch/libopenblas-1-{build}.tar.bz2"
        with tarfile.open(archive, "w:bz2") as package:
            for name, text in {"info/index.json": json.dumps(index), "info/files": "build", "build": build}.items():
                member = tarfile.TarInfo(name)
                member.size = len(text)
                package.addfile(member, io.BytesIO(text.encode()))
        packages[archive.name] = index | {"sha256": hashlib.sha256(archive.read_bytes()).hexdigest()}
    executable(channel / "noarch/repodata.json", json.dumps({"packages": packages}))
    executable(channel / str(Subdir.current()) / "repodata.json", "{}")
    monkeypatch.setenv("CONDA_CHANNEL_ALIAS", channel.parent.as_uri())
    (spec,) = (spec for spec in setup_code.choice._requirements()[0] if "openblas" in spec)
    with_rattler(setup_code, tmp_path, spec)
    assert (tmp_path / "prefix/build").read_text() == "openmp_0"


@pytest.fixture
def dead_server(monkeypatch):
    """An address of our own at which nothing answers."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.long
def test_no_network_gives_one_sentence(clone, dead_server):
    pip = {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "0", "PIP_INDEX_URL": dead_server, "PIP_RETRIES": "1"}
    done = clone("run", "input.dat", PIP_EXTRA_INDEX_URL="", PIP_FIND_LINKS="", **pip)
    _, sentence = done.stderr.splitlines()
    assert done.returncode == 1
    assert sentence.startswith("error: the set-up has to download packages but cannot reach the network")
    assert not [*clone.root.glob(".venv*"), *clone.root.glob(".psi4/*")]


@pytest.mark.long
def test_a_channel_that_py_rattler_cannot_reach_counts_as_no_network(setup_code, tmp_path, monkeypatch, dead_server):
    monkeypatch.setenv("CONDA_CHANNEL_ALIAS", dead_server)
    with pytest.raises(setup_code.process.NetworkError):
        with_rattler(setup_code, tmp_path, "psi4")


def test_the_users_programs_serve_where_they_fit_and_conda_forge_gives_the_rest(setup_code, tmp_path, monkeypatch):
    programs, asked = setup_code.programs, []
    monkeypatch.setattr(setup_code.conda, "provide", lambda prefix, what, packages: asked.append(packages))
    own = executable(tmp_path / "own/initdb", "#!/bin/sh\necho 'initdb (PostgreSQL) 17.2 (Debian 17.2-1)'").parent
    executable(own / "git", "")
    monkeypatch.setenv("PATH", str(own))
    assert programs.postgresql() == programs.postgresql("17") == own
    assert programs.postgresql("15") == PROJECT / ".psi4/postgresql-15/bin"
    assert programs.for_packaging_tests() == [PROJECT / ".psi4/cmake-make/bin"]
    (own / "initdb").unlink()
    programs.postgresql()
    assert asked == [["postgresql=15"], ["cmake", "make"], ["postgresql=18"]]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_conda_step_is_done_again(clone, tmp_path, stop):
    conda = Conda(tmp_path)
    command = clone.command([clone.root / "scripts/setup"], [conda.folder], {"HANGS": "600"})
    with subprocess.Popen(**command, stderr=subprocess.DEVNULL, start_new_session=True) as first:
        while not conda.calls():
            assert first.poll() is None
            time.sleep(0.05)
        if stop == signal.SIGKILL:
            os.killpg(first.pid, stop)
        else:  # To the script alone, which must take the tool with it.
            first.terminate()
            first.wait()
            with pytest.raises(ProcessLookupError):
                os.kill(conda.calls()[0]["process"], 0)
    assert (clone.root / ".psi4/conda-forge/bin/psi4").exists()
    assert clone.choose(path=[conda.folder])[0] == "1.11"
    assert len(conda.calls()) == 2


def test_a_moved_checkout_gets_its_conda_environment_anew(clone, tmp_path):
    conda = Conda(tmp_path)
    clone.choose(path=[conda.folder])
    previous = clone.root / ".psi4/conda-forge/bin/psi4"
    clone.root = clone.root.rename(tmp_path / "elsewhere")
    assert clone.choose(previous, path=[conda.folder])[0] == "1.11"
    assert len(conda.calls()) == 2


@pytest.mark.long
def test_with_only_a_conda_tool_a_job_runs_and_interrupted_steps_are_finished(clone, tmp_path):
    conda = Conda(tmp_path)
    (clone.tools / "python3").unlink()
    # As an interruption leaves it while the environment is made.
    executable(clone.root / ".venv/setup.json", '{"folder": null, "fingerprint": "unfinished"}')
    (clone.root / ".venv/bin").mkdir()
    done = clone("run", "input.dat", path=[conda.folder])
    assert done.returncode == 0, done.stderr
    assert Path(json.loads(done.stdout)["psi4"]).is_relative_to(clone.root / ".psi4/conda-forge")

    # As it leaves it while pip unpacks a package.
    record = clone.root / ".venv/setup.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"fingerprint": "unfinished"}))
    (site,) = clone.root.glob(".venv/lib/*/site-packages")
    half = executable(site / "half-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: half\nVersion: 1\n")
    users_own = executable(site / "mine.py", "")
    assert clone("run", "input.dat").returncode == 0
    assert users_own.exists()
    assert not half.parent.exists()
    assert len(conda.calls()) == 2  # Python, and Psi4.


def test_without_python_or_a_conda_tool_it_names_both(clone):
    (clone.tools / "python3").unlink()
    done = clone("run", "input.dat")
    assert done.returncode == 1
    assert done.stderr == "error: this needs Python 3.8 or later, or else micromamba, mamba or conda on PATH.\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run"], "name an input"),
        (["run", "missing.dat"], "no input file 'missing.dat'"),
        (["test", "--psi4", "/nowhere/psi4"], "no psi4 command at '/nowhere/psi4'"),
        (["test", "--psi4", "python3"], "--psiapi-path"),
        (["test", "--no-psi4", "--qcfractal"], "--qcfractal needs Psi4"),
        (["setup", "--extra", "nonsense"], "invalid choice"),
    ],
)
def test_bad_arguments_stop_before_any_set_up(clone, arguments, message):
    done = clone(*arguments)
    assert done.returncode != 0
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(clone.root.glob(".venv*"))


def test_a_folder_that_is_no_environment_is_not_cleared(clone, tmp_path):
    notes = executable(clone.root / ".venv/notes.txt", "mine")
    done = clone("setup", path=[fake_psi4(tmp_path / "conda").parent])
    assert "is in the way" in done.stderr
    assert notes.read_text() == "mine"
