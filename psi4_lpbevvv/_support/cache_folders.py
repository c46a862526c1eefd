"""Where compiled kernels are kept, and whose files may be loaded.

A cached kernel is code that we will run. So it must come from a folder and a file that belong to this user, to root or
to the owner of the installation, whose code we run anyway, and that nobody else can write to.
"""

import fcntl
import os
import secrets
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numba
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[1]
_UNMAPPED_USER = 65534  # In a container without root, all other users have this number.


@dataclass(frozen=True)
class Folder:
    """A folder of compiled kernels. Its methods raise OSError if it is missing or not to be trusted."""

    path: Path
    owners: frozenset[int]
    serves_one_installation: bool = False

    def read(self, name: str) -> bytes:
        with self._opened() as folder, open(name, "rb", opener=partial(_open_in, folder)) as file:
            self._require_trusted(file.fileno())
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all. That needs no lock, which network file systems may lack."""
        with self._opened() as folder, _temporary_name(folder) as temporary:
            with open(temporary, "xb", opener=partial(_open_in, folder)) as file:
                file.write(content)
            os.replace(temporary, name, src_dir_fd=folder, dst_dir_fd=folder)

    def remove(self, prefix: str, but: str) -> None:
        """Remove the files whose names start with `prefix`, except those that start with `but`."""
        with self._opened() as folder:
            for name in os.listdir(folder):  # noqa: PTH208  This is a descriptor.
                if name.startswith(prefix) and not name.startswith(but):
                    with suppress(FileNotFoundError):
                        os.unlink(name, dir_fd=folder)

    def make_writable(self) -> bool:
        """Create the folder if need be, and say whether kernels can be saved in it."""
        try:
            self.path.mkdir(mode=0o755, parents=True, exist_ok=True)
            with self._opened() as folder, _temporary_name(folder) as temporary:
                os.close(_open_in(folder, temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        except OSError:
            return False
        return True

    @contextmanager
    def in_turn(self, patience: float) -> Iterator[None]:
        """Let one process compile while the others wait. After some seconds, or without locks, they go ahead."""
        with ExitStack() as stack:
            with suppress(OSError):
                folder, deadline = stack.enter_context(self._opened()), time.monotonic() + patience
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.1)
            yield

    @contextmanager
    def _opened(self) -> Iterator[int]:
        # All goes through the descriptor that was checked, so it does not matter who can rename the folders above.
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            self._require_trusted(descriptor)
            yield descriptor
        finally:
            os.close(descriptor)

    def _require_trusted(self, descriptor: int) -> None:
        status = os.fstat(descriptor)
        if status.st_uid not in self.owners or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise PermissionError(f"other users can write to {self.path}")


@dataclass(frozen=True)
class Folders:
    """The folders to look in, in order, and the last of them if new kernels can be saved there."""

    searched: tuple[Folder, ...]
    writable: Folder | None


def folders() -> Folders:
    return _folders(numba.config.CACHE_DIR, os.geteuid())


@cache
def _folders(chosen_by_user: str, user: int) -> Folders:
    searched = []
    for folder, may_write in _candidates(chosen_by_user, user):
        searched.append(folder)
        if may_write and folder.make_writable():
            return Folders(tuple(searched), folder)
    return Folders(tuple(searched), None)


def _candidates(chosen_by_user: str, user: int) -> Iterator[tuple[Folder, bool]]:
    """Each folder in the order of preference, and whether to try writing to it."""
    owner = Path(__file__).stat().st_uid
    installation = Folder(_PACKAGE / "__pycache__" / "kernels", frozenset({user, 0, owner}), True)
    # A folder that a member of the owner's group made there would be of no use to the owner, and in the way.
    maintains = user in (0, owner) and os.access(_PACKAGE, os.W_OK)
    if chosen_by_user or not maintains:
        yield installation, False
    if chosen_by_user:
        owners = frozenset({user, 0} | ({owner} - {_UNMAPPED_USER}))
        yield Folder(Path(chosen_by_user, "psi4_lpbevvv").absolute(), owners), True
    if maintains:
        yield installation, True
    home_cache = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    if home_cache.is_absolute():  # It starts with ~ for a user without a home folder.
        yield Folder(home_cache / "psi4_lpbevvv", frozenset({user})), True
    with suppress(FileNotFoundError):  # There is no temporary folder.
        yield Folder(Path(tempfile.gettempdir(), f"psi4-lpbevvv-{user}"), frozenset({user})), True


def _open_in(folder: int, name: str, flags: int) -> int:
    return os.open(name, flags | os.O_NOFOLLOW, 0o644, dir_fd=folder)


@contextmanager
def _temporary_name(folder: int) -> Iterator[str]:
    name = f"unfinished-{secrets.token_hex(16)}"
    try:
        yield name
    finally:
        with suppress(OSError):
            os.unlink(name, dir_fd=folder)
