"""A virtual environment that holds the plugin, editable, and sees one Psi4.

Psi4 comes with packages that suit it, so the environment lies on top of Psi4's own and adds what is missing.
Psi4's installation is never written to.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any, Iterable

from . import choice, conda, host
from .host import Psi4
from .process import DOWNLOADED, PROJECT, SetupError, exclusive, output_of, run, say, succeeds

DEFAULT = PROJECT / ".venv"
OTHERS = PROJECT / ".venvs"
_UNFINISHED = "unfinished"

# Psi4 was built and tested against its own copies of these, so pip may not put others in front of them.
_KEPT = ("numpy", "qcelemental", "qcengine")

_ADD_HOST_SITES = (
    "import pathlib, site, sys; "
    "list(map(site.addsitedir, pathlib.Path(sys.prefix, 'host-sites.txt').read_text().splitlines()))"
)

# Psi4 gives its subtasks to QCEngine, which takes the first psi4 on PATH for the running one.
_LEAD_PATH = (
    "import os, sys; os.environ['PATH'] = os.pathsep.join(dict.fromkeys([sys.prefix + '/bin', *os.get_exec_path()]))"
)

_QCENGINE_COMMAND = "import sys; sys.path[:] = filter(None, sys.path); from qcengine.cli import main; sys.exit(main())"

_PROBE = """
import json, site, sys, sysconfig
from importlib import metadata
print(json.dumps({
    "version": sys.version_info[:2],
    "purelib": sysconfig.get_path("purelib"),
    "sites": [folder for folder in sys.path if folder in (site.USER_SITE, *site.getsitepackages())],
    "packages": {(d.metadata["Name"] or "").lower(): d.version for d in list(metadata.distributions())[::-1]},
}))
"""


def with_psi4(name: str | None, extras: Iterable[str]) -> Path:
    """Bring the environment for the named Psi4, or the default one, up to date and return its folder."""
    with exclusive():
        psi4 = choice.named(name) if name else choice.default(_read_record(DEFAULT).get("psi4"))
        folder = OTHERS / f"psi4-{psi4.version}-{_digest(bytes(psi4.script))[:8]}" if name else DEFAULT
        _update(folder, psi4, set(extras))
    return folder


def without_psi4(extras: Iterable[str]) -> Path:
    """The same for an environment that has no Psi4."""
    folder = OTHERS / "no-psi4"
    with exclusive():
        _update(folder, None, set(extras))
    return folder


def _update(folder: Path, psi4: Psi4 | None, extras: set[str]) -> None:
    python, record = folder / "bin" / "python", _read_record(folder)
    fingerprint, script = _fingerprint(psi4), str(psi4.script) if psi4 else None
    extras |= set(record.get("extras", ()))
    wanted = {"psi4": script, "folder": str(folder), "extras": sorted(extras), "fingerprint": fingerprint}
    if record == wanted and python.exists():
        return

    say(f"Setting up {folder} " + (f"for Psi4 {psi4.version} ({psi4.script})" if psi4 else "without Psi4"))
    base = psi4.python if psi4 else _any_python()
    facts = _probe(base)
    unfinished = {**wanted, "extras": record.get("extras", []), "fingerprint": _UNFINISHED}
    moved = any(record.get(key, wanted[key]) != wanted[key] for key in ("psi4", "folder"))
    if moved or not succeeds(python, "-m", "pip", "--version") or _probe(python)["version"] != facts["version"]:
        _clear(folder, {**unfinished, "folder": None})  # If interrupted, the next run takes it for moved.
        run(base, "-m", "venv", folder)
    elif record.get("fingerprint") == _UNFINISHED:
        _forget_half_installed_packages(python)
    _write_record(folder, unfinished)

    requirements = _connect(folder, psi4, facts) if psi4 else []
    if "qcfractal" in extras and "psycopg2" not in _probe(python)["packages"]:
        _install_psycopg2(python)
    target = f".[{','.join(sorted(extras))}]" if extras else "."
    say("Installing the plugin and what it needs with pip")
    run(python, "-m", "pip", "install", "--editable", target, *requirements, cwd=PROJECT)
    if psi4:
        run(python, "-s", "-c", "import psi4", cwd=folder)  # Psi4 leaves a timer.dat in the working folder.
    _write_record(folder, wanted)


def _clear(folder: Path, record: dict[str, Any]) -> None:
    """Leave only the record, which marks the folder as ours at every moment."""
    names = {path.name for path in folder.iterdir()} - {"setup.json.new"} if folder.exists() else set()
    if names and not names & {"pyvenv.cfg", "setup.json"}:
        raise SetupError(f"{folder} is in the way: it is not a virtual environment")
    folder.mkdir(parents=True, exist_ok=True)
    _write_record(folder, record)
    for path in (folder / name for name in names - {"setup.json"}):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _forget_half_installed_packages(python: Path) -> None:
    """pip takes a package with metadata for installed, but writes INSTALLER only after the package's last file."""
    for metadata in Path(_probe(python)["purelib"]).glob("*.dist-info"):
        if not (metadata / "INSTALLER").exists():
            shutil.rmtree(metadata)


def _any_python() -> Path:
    """One that is new enough for the plugin and can make a virtual environment."""
    if sys.version_info >= (3, 10) and succeeds(sys.executable, "-m", "ensurepip", "--version"):
        return Path(sys.executable)
    conda.provide(DOWNLOADED / "python", "Python", ["python=3.12"])
    return DOWNLOADED / "python" / "bin" / "python"


def _connect(folder: Path, psi4: Psi4, facts: dict[str, Any]) -> list[str]:
    """Give the environment `import psi4` and a psi4 command. Return what Psi4 asks of pip."""
    python = folder / "bin" / "python"
    # --system-site-packages would miss Psi4's packages if they are in a virtual environment themselves.
    (folder / "host-sites.txt").write_text("".join(f"{site}\n" for site in facts["sites"]))
    lines = [str(psi4.package.parent), _ADD_HOST_SITES, _LEAD_PATH]  # The sites may hold another Psi4.
    Path(_probe(python)["purelib"], "psi4-host.pth").write_text("".join(f"{line}\n" for line in lines))

    _write_command(folder / "bin" / "psi4", host.launcher(python, str(psi4.script)), psi4)
    # pip makes no command for a package that Psi4's environment already has, and that one's misses the harness.
    _write_command(folder / "bin" / "qcengine", host.launcher(python, "-c", _QCENGINE_COMMAND), psi4)
    return [f"{name}=={facts['packages'][name]}" for name in _KEPT if name in facts["packages"]]


def _write_command(command: Path, text: str, psi4: Psi4) -> None:
    command.unlink(missing_ok=True)  # Never write through a link.
    command.write_text(text)
    shutil.copymode(psi4.script, command)


def _install_psycopg2(python: Path) -> None:
    """QCFractal requires psycopg2, which pip would compile. Its wheels go by another name, so record them as it."""
    run(python, "-m", "pip", "install", "psycopg2-binary")
    facts = _probe(python)
    version = facts["packages"]["psycopg2-binary"]
    record = Path(facts["purelib"], f"psycopg2-{version}.dist-info")
    record.mkdir(exist_ok=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: psycopg2\nVersion: {version}\n")
    (record / "INSTALLER").write_text("scripts/setup\n")


def _probe(python: Path) -> dict[str, Any]:
    # Packages in the user's home folder must not get in front of those of the Psi4 that we installed.
    flags = ["-s"] if DOWNLOADED in python.parents else []
    return dict(json.loads(output_of(python, *flags, "-c", _PROBE)))


def _fingerprint(psi4: Psi4 | None) -> str:
    """A digest of all that an editable installation does not follow by itself."""
    files = [PROJECT / "pyproject.toml", Path(__file__), *sorted(PROJECT.glob("harness/*.pth"))]
    return _digest(b"".join(map(Path.read_bytes, files)) + os.fsencode(repr(psi4)))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "setup.json").read_text()))
    except (OSError, ValueError):
        return {}


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    new = folder / "setup.json.new"
    new.write_text(json.dumps(record, indent=2) + "\n")
    new.replace(folder / "setup.json")
