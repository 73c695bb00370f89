"""A bounded folder of files by key. Whatever goes wrong with it, a file is merely missing."""

import contextlib
import hashlib
import logging
import os
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple, Self

import platformdirs

MAX_BYTES = 1 << 29  # some hundreds of programs
_SUFFIX = ".jaxsplit"  # the user may name a folder that holds other files too

_log = logging.getLogger("jaxsplit")


class Folder(NamedTuple):
    path: Path

    @classmethod
    def find(cls) -> Self | None:
        """None if the cache is turned off, or its folder cannot be trusted."""
        name = os.environ.get("JAXSPLIT_CACHE_DIR")
        if name == "":
            return None
        try:
            path = Path(name or platformdirs.user_cache_dir("jaxsplit", False)).expanduser()
            path.mkdir(0o700, parents=True, exist_ok=True)
            _check_private(path, path.stat())
        except (OSError, RuntimeError) as error:  # the latter if there is no home
            _log.info("no cache on disk: %s", error)
            return None
        return cls(path)

    def read(self, key: str) -> bytes | None:
        path = self.path / (key + _SUFFIX)
        try:
            with path.open("rb") as file:
                _check_private(path, os.fstat(file.fileno()))  # the folder may have been swapped
                checksum, content = file.read(hashlib.sha256().digest_size), file.read()
            if checksum != _checksum(key, content):
                raise OSError(f"{path} is damaged")
        except FileNotFoundError:
            return None
        except OSError as error:
            _log.info("could not read from the cache on disk: %s", error)
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # files are evicted by their last use
        return content

    def write(self, key: str, content: bytes) -> None:
        try:
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.path)
            try:
                with open(handle, "wb") as file:
                    file.writelines([_checksum(key, content), content])
                os.replace(draft, self.path / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._evict()
        except OSError as error:
            _log.info("could not write to the cache on disk: %s", error)

    def _evict(self) -> None:
        found = {}
        for path in self.path.glob("*" + _SUFFIX):
            with contextlib.suppress(FileNotFoundError):  # another process may be evicting too
                found[path] = path.stat()
        total = 0
        for path in sorted(found, key=lambda path: -found[path].st_mtime_ns):
            total += found[path].st_size
            if total > MAX_BYTES:
                path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key, so a file under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _check_private(path: Path, status: os.stat_result) -> None:
    """Loading a program runs code, so nobody else may have been able to write it."""
    if hasattr(os, "geteuid"):
        is_shared = status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    else:  # Windows shows no owner, but keeps others out of a user's home
        is_shared = not path.resolve().is_relative_to(Path.home())
    if is_shared:
        raise PermissionError(f"others could write to {path}")
