"""The cache of compiled kernels, on an installation of toy kernels: other users, many writers and damaged files."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest

from psi4_lpbevvv._support import cache_folders
from references import ROOT

OWNER, READER, STRANGER = 61001, 61002, 61003
as_other_users = pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")

KERNELS = """
import numba
from ._support.jit import compiled
from .constants import (
    FACTOR,
)

@compiled
def scaled(x):
    return FACTOR * x

def _adder(number):  # A closure, as are Numba's own implementations of NumPy's functions.
    @numba.njit
    def add(x):
        if x < 0:  # Never; this makes the function too large to be inlined.
            print(x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7, x + 8, x + 9, x / 2, x / 3, x / 4, x / 5, x / 6)
        return x + number
    return add

_one, _two = _adder(1), _adder(2)

@compiled
def plus_one(x):
    return _one(x)

@compiled
def plus_two(x):
    return _two(x)

@compiled
def plus_three(x):
    return plus_one(x) + plus_two(x) - x

@compiled
def first(pair):
    return pair.first
"""

# Python itself may lie in a folder that only root can enter. So the job loads all of Numba before it becomes the user.
JOB = """
import json, os, sys, tempfile
from collections import namedtuple
import numba, numba.misc.appdirs, numpy as np, secrets
from numba.core import event
user, expression = sys.argv[1:]
if user:
    numba.njit(lambda x: 2 * x)(1.0)
    os.setgroups([]), os.setgid(int(user)), os.setuid(int(user))
os.umask(0o002)
tempfile.tempdir = os.getcwd()  # Which the other users cannot write to.
from toy import kernels
from toy._support import kernel_cache
{preparation}
with event.install_recorder("numba:compile") as compilations:
    value = eval(expression)
compiled = any(record.data["dispatcher"].__module__ == "toy.kernels" for _, record in compilations.buffer)
print(json.dumps([value, compiled]))
"""

# Each writer waits with its compiled kernel until all eight have theirs.
SAVE_TOGETHER = """
import time
save = kernel_cache._KernelCache.save_overload
def save_together(*arguments):
    open(f"waiting/{os.getpid()}", "w").close()
    deadline = time.monotonic() + 300
    while len(os.listdir("waiting")) < 8:
        assert time.monotonic() < deadline
        time.sleep(0.002)
    save(*arguments)
kernel_cache._KernelCache.save_overload = save_together
"""


class Installation:
    def __init__(self, scratch):
        self.scratch, self.package = scratch, scratch / "site/toy"
        self.cache = self.package / "__pycache__/kernels"
        (self.package / "_support").mkdir(parents=True)
        for name in ("jit.py", "kernel_cache.py", "cache_folders.py"):
            shutil.copy(ROOT / "psi4_lpbevvv/_support" / name, self.package / "_support")
        (self.package / "kernels.py").write_text(KERNELS)
        (self.package / "constants").mkdir()
        self.set_factor(2)
        subprocess.run(["chmod", "-R", "u=rwX,go=rX", scratch], check=True)

    def set_factor(self, factor):
        (self.package / "constants/__init__.py").write_text("from .values import FACTOR")
        (self.package / "constants/values.py").write_text(f"FACTOR = {factor}")

    def give_to(self, user):
        for path in (self.package, *self.package.rglob("*")):
            os.chown(path, user, user)

    def start(self, expression, user="", preparation="", **variables):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
        own = {"PYTHONPATH": str(self.package.parent), "HOME": str(self.scratch / "no-home")}
        command = [sys.executable, "-B", "-c", JOB.format(preparation=preparation), str(user), expression]
        return subprocess.Popen(command, cwd=self.scratch, env=inherited | own | variables, stdout=subprocess.PIPE)

    def run(self, expression="kernels.scaled(21)", **options):
        """The value of the expression in a new process, and whether that compiled anything."""
        return outcome(self.start(expression, **options))


def outcome(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return tuple(json.loads(printed))


@pytest.fixture
def installation():
    with tempfile.TemporaryDirectory() as scratch:  # Other users cannot enter pytest's own folders.
        yield Installation(Path(scratch))


def test_a_kernel_is_renewed_when_what_it_imports_changes_and_not_when_it_is_moved(installation):
    assert installation.run() == (42, True)
    installation.package = installation.package.parent.rename(installation.scratch / "moved") / "toy"
    assert installation.run() == (42, False)
    installation.set_factor(3)
    assert installation.run() == (63, True)
    assert len(list(installation.package.rglob("*.kernel"))) == 1


def test_a_module_that_is_edited_and_reloaded_gets_its_new_kernel(installation):
    preparation = """
import importlib, pathlib
before, source = kernels.scaled(21), pathlib.Path(kernels.__file__)
source.write_text(source.read_text().replace("FACTOR * x", "-FACTOR * x"))
importlib.reload(kernels)
"""
    assert installation.run("[before, kernels.scaled(21)]", preparation=preparation)[0] == [42, -42]


@pytest.mark.long
def test_a_kernel_is_renewed_for_another_numpy_and_other_settings(installation):
    assert installation.run() == (42, True)
    assert installation.run(preparation="np.__version__ += '.1'") == (42, True)
    assert installation.run(NUMBA_BOUNDSCHECK="1") == (42, True)
    assert installation.run() == (42, False)


def test_named_tuples_that_differ_only_in_the_order_of_their_fields(installation):
    for fields, expected in (("first second", 1), ("second first", 2)):
        preparation = f"Pair = namedtuple('Pair', '{fields}')"
        assert installation.run("kernels.first(Pair(1, 2))", preparation=preparation) == (expected, True)


@as_other_users
@pytest.mark.parametrize("owner", [pytest.param(0, marks=pytest.mark.long), OWNER], ids=["root's", "a user's"])
def test_the_owners_kernels_serve_another_user(installation, owner):
    installation.give_to(owner)
    assert installation.run(user=owner) == (42, True)
    own = installation.scratch / "own"
    own.mkdir()
    os.chown(own, READER, READER)
    assert installation.run(user=READER, NUMBA_CACHE_DIR=own) == (42, False)
    # What the owner has not compiled goes to the user's own folder.
    assert installation.run("kernels.scaled(0.5)", user=READER, HOME=own) == (1.0, True)
    assert installation.run("kernels.scaled(0.5) + kernels.scaled(1)", user=READER, HOME=own) == (3.0, False)
    assert len(list(own.rglob("*.kernel"))) == len(list(installation.cache.iterdir())) == 1


@as_other_users
@pytest.mark.long
def test_a_shared_folder_that_the_owner_filled_serves_a_user_who_can_write_nowhere(installation):
    shared = installation.scratch / "shared"
    assert installation.run(NUMBA_CACHE_DIR=shared) == (42, True)
    assert installation.run(user=READER, NUMBA_CACHE_DIR=shared) == (42, False)
    assert installation.run(user=READER) == (42, True)


@as_other_users
@pytest.mark.long
def test_a_user_without_a_home_folder_keeps_kernels_in_a_temporary_folder_of_their_own(installation):
    installation.scratch.chmod(0o1777)
    (installation.scratch / "no-home").touch()
    assert installation.run(user=READER) == (42, True)
    assert installation.run(user=READER) == (42, False)
    os.chown(installation.scratch / f"psi4-lpbevvv-{READER}", STRANGER, STRANGER)
    assert installation.run(user=READER) == (42, True)


@as_other_users
@pytest.mark.long
def test_nothing_is_loaded_that_others_could_have_written(installation):
    installation.run()
    (kernel,) = installation.cache.iterdir()
    for path in (installation.cache, kernel):
        mode = path.stat().st_mode
        for bit in (0o020, 0o002):
            path.chmod(mode | bit)
            assert installation.run(user=READER) == (42, True)
        path.chmod(mode)
        os.chown(path, STRANGER, STRANGER)
        assert installation.run(user=READER) == (42, True)
        os.chown(path, 0, 0)
    assert installation.run(user=READER) == (42, False)


@pytest.mark.long
def test_damaged_and_misplaced_files_are_compiled_again(installation):
    both = "[kernels.scaled(21), kernels.scaled(0.25)]"
    installation.run(both)
    one, other = installation.cache.iterdir()
    content = one.read_bytes()
    for damaged in (b"", content[:-100], content[:2000] + bytes(100) + content[2100:], other.read_bytes()):
        one.write_bytes(damaged)
        assert installation.run(both) == ([42, 0.5], True)
    assert installation.run(both) == ([42, 0.5], False)


def test_a_job_goes_on_when_its_kernel_cannot_be_saved(installation):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    expression = "[kernels.scaled(21), len(kernel_cache.unsaved)]"
    assert installation.run(expression, preparation=quota) == ([42, 1], True)
    assert not list(installation.cache.iterdir())


def test_kernels_from_two_processes_keep_their_own_closures(installation):
    run = partial(installation.run, PYTHONHASHSEED="0")  # A symbol also has the order of the set of fastmath flags.
    assert run("kernels.plus_one(0)") == (1, True)
    assert run("kernels.plus_two(0)") == (2, True)
    assert run("[kernels.plus_one(0), kernels.plus_two(0), kernels.plus_three(0)]")[0] == [1, 2, 3]


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names processors of x86-64")
def test_eight_writers_on_three_kinds_of_processor(installation):
    processors = [{}, *({"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""} for name in ("x86-64", "nehalem"))]
    calls = {"kernels.scaled(21)": 42, "kernels.scaled(0.25)": 0.5}
    jobs = [(call, processor) for processor in processors for call in calls]
    jobs += jobs[:2]  # These write the same files as two others.
    (installation.scratch / "waiting").mkdir()
    writers = [installation.start(call, preparation=SAVE_TOGETHER, **processor) for call, processor in jobs]
    assert list(map(outcome, writers)) == [(calls[call], True) for call, _ in jobs]
    assert len(list(installation.cache.iterdir())) == 6
    for processor in processors:
        assert installation.run(f"[{', '.join(calls)}]", **processor) == ([42, 0.5], False)


def test_jobs_take_turns_to_compile_but_never_wait_for_ever(tmp_path, monkeypatch):
    folder, naps = cache_folders.Folder(tmp_path, frozenset({os.geteuid()})), []
    monkeypatch.setattr(cache_folders.time, "sleep", naps.append)
    with folder.in_turn(60.0):
        assert not naps
        with folder.in_turn(0.05):
            assert naps
    naps.clear()
    with folder.in_turn(60.0), cache_folders.Folder(tmp_path / "missing", folder.owners).in_turn(60.0):
        assert not naps
