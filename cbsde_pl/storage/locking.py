"""The sole right to write to a directory. The system releases it when the process ends, however it ends."""

import contextlib
import errno
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import filelock

from cbsde_pl.errors import RunDirectoryError, StorageError

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def lock_directory(path: Path) -> Iterator[None]:
    file = path / ".lock"
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            if sys.platform == "win32":
                stack.enter_context(filelock.FileLock(file, timeout=0))
            elif not _lock(stack.enter_context(file.open("ab"))):
                message = f"The file system of {path} has no locks, so take care that no second run writes there."
                warnings.warn(message, stacklevel=2)
        except (filelock.Timeout, BlockingIOError):
            raise RunDirectoryError(
                f"{path} is in use by another run. Wait for it to end, or choose another directory."
            ) from None
        except OSError as error:
            raise StorageError(f"Cannot write to {path}: {error.strerror}. Choose another directory.") from None
        yield


def _lock(file: IO[bytes]) -> bool:
    """Cluster file systems may lack either kind of lock. filelock would leave a marker there that outlives a kill."""
    import fcntl

    for lock in (fcntl.flock, fcntl.lockf):
        try:
            lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except PermissionError:  # how some systems say that it is taken
            raise BlockingIOError from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        else:
            return True
    return False
