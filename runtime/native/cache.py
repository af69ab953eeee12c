"""The disk cache of what is slow to make and the same every time: machine code, kernels' IR and stored forms.

An entry is a file named by the hash of its key. It holds a seal, which is the hash of that name and the content, and
then the content. A cache that is damaged, unwritable or open to other users only costs time.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

MOST_BYTES = 128 * 2**20

_FOLDER = "entries-1"
# The entries that share a first hex digit share a sixteenth of the room, so a write looks at few files.
_SHARDS = 16
_LEAST_BYTES = 16 * 2**10
_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{16})?")


def remembered(key: Sequence[str], make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which must depend on nothing but the key."""
    content = recall(key)
    if content is None:
        content = make()
        keep(key, content)
    return content


def recall(key: Sequence[str]) -> bytes | None:
    folder = _private_folder()
    return None if folder is None else _read(folder, _name(key))


def keep(key: Sequence[str], content: bytes) -> None:
    """Content that would not fit in a shard is left out, since it would only push out everything else."""
    folder, name = _private_folder(), _name(key)
    if folder is not None and len(content) < MOST_BYTES // _SHARDS:
        with suppress(OSError):
            _write(folder, name, content)
            _trim(folder, name[0])


def _name(key: Sequence[str]) -> str:
    return hashlib.sha256("\0".join(key).encode()).hexdigest()


def _home() -> str | None:
    if chosen := os.environ.get("FUNFER_CACHE_DIR"):
        return os.path.abspath(os.path.expanduser(chosen))
    usual = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    named = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    return next((os.path.join(base, "funfer") for base in (named, usual) if os.path.isabs(base)), None)


def _private_folder() -> str | None:
    home = _home()
    if home is None:
        return None
    folder = os.path.join(home, _FOLDER)
    with suppress(OSError):
        if not os.path.isdir(folder):
            os.makedirs(home, 0o700, exist_ok=True)
            os.makedirs(folder, 0o700, exist_ok=True)
        if _is_private(os.stat(folder)):
            return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    """Whoever can write an entry can run code as this user. On Windows the profile's access list sees to that."""
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(folder: str, name: str) -> bytes | None:
    path = os.path.join(folder, name)
    try:
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return content if seal == _seal(name, content) else None


def _write(folder: str, name: str, content: bytes) -> None:
    draft = os.path.join(folder, f"{name}.{os.urandom(8).hex()}")
    try:
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(_seal(name, content) + content)
        os.replace(draft, os.path.join(folder, name))
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def _trim(folder: str, shard: str) -> None:
    """Removes the least recently used entries, and in their turn the drafts of processes that were killed."""
    entries = []
    for name in os.listdir(folder):
        if name.startswith(shard) and _OURS.fullmatch(name):
            with suppress(FileNotFoundError):
                status = os.stat(path := os.path.join(folder, name))
                entries.append((status.st_mtime_ns, max(status.st_size, _LEAST_BYTES), path))
    room = MOST_BYTES // _SHARDS
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(FileNotFoundError):
                os.unlink(path)
