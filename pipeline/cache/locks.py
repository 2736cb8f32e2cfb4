"""Locks that end with their process, so that none is ever stale."""

import errno
import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # Lustre without `flock`, NFS without its lock daemon.


def lock_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.lock")


@contextmanager
def locked(path: Path, waiting: Callable[[], None] = lambda: None) -> Iterator[bool]:
    """Hold the lock beside `path`; False if the file system has no locks. `waiting` is called if another has it."""
    lock = lock_of(path)
    while True:
        lock.parent.mkdir(parents=True, exist_ok=True)
        with lock.open("ab") as stream:
            held = _acquire(stream.fileno(), waiting)
            try:
                if held and not _names(lock, stream.fileno()):
                    continue  # Its last holder removed it.
                try:
                    yield held
                finally:
                    with suppress(OSError):
                        lock.unlink()
                return
            finally:
                if held:  # Closing is not enough: forked workers share the descriptor.
                    fcntl.flock(stream, fcntl.LOCK_UN)


def _acquire(descriptor: int, waiting: Callable[[], None]) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        waiting()
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


def _names(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def is_locked(path: Path) -> bool:
    try:
        with lock_of(path).open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
