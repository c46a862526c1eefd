"""A PostgreSQL instance in the run's folder. QCFractal can start one itself, but not for root."""

import os
import pwd
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil  # type: ignore[import-untyped]

from _setup import programs

from .process import LOOPBACK, RunError, Service, free_port, run

USER = "qcfractal"


def exists(folder: Path) -> bool:
    return (folder / "postgres").exists()


def remove(folder: Path) -> None:
    if exists(folder):
        shutil.rmtree(folder / "postgres")


@contextmanager
def database(folder: Path, password: str) -> Iterator[int]:
    """Create the instance if the folder has none, run it, and yield its port."""
    data = folder / "postgres" / "data"
    account = _account(data)
    tools = _tools(folder, data, account)
    if not exists(folder):
        _create(tools, data, password, account)
    _remove_stale_lock(data)
    port = free_port()
    command = [str(tools / "postgres"), "-D", str(data), "-h", LOOPBACK, "-p", str(port), "-k", ""]
    probe = [str(tools / "pg_isready"), "-q", "-h", LOOPBACK, "-p", str(port), "-U", USER, "-d", "postgres"]
    service = Service("database", command, folder, **account)
    try:
        service.wait_until(lambda: subprocess.call(probe) == 0)
        yield port
    finally:
        service.stop()


def _create(tools: Path, data: Path, password: str, account: dict[str, Any]) -> None:
    home = data.parent
    home.mkdir(mode=0o700)
    secret = home / "password"
    secret.write_text(password)
    if account:
        home.parent.chmod(home.parent.stat().st_mode | 0o011)
        for path in (home, secret):
            os.chown(path, account["user"], account["group"])
        if not _may(account, "-w", home):
            name = pwd.getpwuid(account["user"]).pw_name
            raise RunError(
                f"PostgreSQL does not run as root, and the user {name} cannot reach {home.parent}. "
                "Give --folder a place that it can, such as one under /var/tmp."
            )
    options = ["--auth=scram-sha-256", f"--username={USER}", f"--pwfile={secret}", "--no-locale", "--encoding=UTF8"]
    run([str(tools / "initdb"), *options, "-D", str(data)], home.parent, **account)
    secret.unlink()


def _remove_stale_lock(data: Path) -> None:
    """PostgreSQL honours its lock file for as long as any process has that number, a zombie or a stranger too."""
    lock = data / "postmaster.pid"
    with suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
        if str(data) in psutil.Process(int(lock.read_text().partition("\n")[0])).cmdline():
            return
    lock.unlink(missing_ok=True)


def _tools(folder: Path, data: Path, account: dict[str, Any]) -> Path:
    """The folder of PostgreSQL's programs. A stored database opens only with the major version that made it."""
    major = (data / "PG_VERSION").read_text().strip() if exists(folder) else None
    private = os.umask(0o022)  # Another account may have to run what is installed here.
    try:
        tools = programs.postgresql(major)
        if account and not _may(account, "-x", tools / "postgres"):  # As in a checkout under /root.
            tools = programs.postgresql_within(folder, major)
    finally:
        os.umask(private)
    return tools


def _may(account: dict[str, Any], permission: str, path: Path) -> bool:
    return subprocess.call(["test", permission, str(path)], cwd="/", **account) == 0


def _account(data: Path) -> dict[str, Any]:
    """The arguments of Popen that drop root's rights, which PostgreSQL refuses to have."""
    if os.geteuid() != 0:
        return {}
    if data.exists():  # Its owner's name may have gone with the system's PostgreSQL.
        return {"user": data.stat().st_uid, "group": data.stat().st_gid, "extra_groups": []}
    try:
        entry = pwd.getpwnam("postgres")
    except KeyError:
        entry = pwd.getpwnam("nobody")
    return {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": []}
