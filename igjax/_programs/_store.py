"""The folder in which compiled programs outlast a process.

Loading an entry runs code, so only what the user alone can write is ever read. Nothing here raises
an error for a missing, damaged or unwritable entry: the program is then compiled again.
"""

import contextlib
import hashlib
import os
import re
import shutil
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple

from igjax._jax import tuning

# The folder may hold the user's own files too, and only these names are ever removed.
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A disk with less room than this could not take a large program.
_LEAST_FREE_BYTES = 2**20


class Store(NamedTuple):
    """Entries of bytes, each under a key that is a SHA-256 digest in hexadecimal."""

    folder: Path | None
    why_none: str = ""
    """The reason, if there is no folder."""

    @classmethod
    def current(cls) -> "Store":
        """Find the store that `IGJAX_CACHE_DIR` names, or else the one in the user's cache."""
        folder = os.environ.get("IGJAX_CACHE_DIR")
        if folder == "":
            return cls(None, "IGJAX_CACHE_DIR is empty")
        try:
            if folder is None:
                import platformdirs  # slow to import

                folder = platformdirs.user_cache_dir("igjax", appauthor=False)
            return cls(Path(folder).expanduser())
        except (KeyError, OSError, RuntimeError):  # Which it is depends on the system.
            return cls(None, "this user has no home folder")

    def fault(self) -> str:
        """Make the folder if it is missing, and say why it cannot take entries, or give ""."""
        if self.folder is None:
            return self.why_none
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(self.folder.stat()):
                return f"other users can write to {self.folder}"
            if shutil.disk_usage(self.folder).free < _LEAST_FREE_BYTES:
                return f"the disk of {self.folder} is full"
        except OSError as error:
            return f"{self.folder} cannot be made ({error.strerror})"
        return "" if os.access(self.folder, os.W_OK) else f"{self.folder} is read-only"

    def read(self, key: str) -> bytes | None:
        if self.folder is None:
            return None
        path = _path(self.folder, key)
        try:
            if not _is_private(self.folder.stat()) or not stat.S_ISREG(path.lstat().st_mode):
                return None
            with path.open("rb") as file:
                # The open file is what is checked, so it cannot be swapped after the check.
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # The entries that have gone unused for longest are removed first.
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        if self.folder is None or self.fault():
            return
        with contextlib.suppress(OSError):
            handle, partial = tempfile.mkstemp(".partial", f"{key}.", self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(key, content) + content)
                # A rename is atomic, so another process sees the whole entry or none.
                os.replace(partial, _path(self.folder, key))
            finally:
                Path(partial).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.trim(tuning.STORE_BYTES)

    def trim(self, most_bytes: int) -> None:
        """Keep the entries that were used last, up to this size in all."""
        if self.folder is None or not os.path.isdir(self.folder):
            return
        found = []
        for name in filter(_OURS.fullmatch, os.listdir(self.folder)):
            with contextlib.suppress(FileNotFoundError):  # Another process has removed it.
                found.append((os.lstat(os.path.join(self.folder, name)), name))
        total = 0
        for status, name in sorted(found, key=lambda entry: -entry[0].st_mtime_ns):
            total += max(status.st_size, 1)
            if total > most_bytes:
                (self.folder / name).unlink(missing_ok=True)


def _path(folder: Path, key: str) -> Path:
    return folder / f"{key}.program"


def _checksum(key: str, content: bytes) -> bytes:
    # With the key in it, an entry cannot pass for another under a new name.
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has access lists in place of these bits.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
