"""How the process gets its memory."""

import contextlib
import ctypes
import sys


def keep_memory() -> None:
    """Stop glibc from returning every large tensor to the system, only to fault it in again."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
            ctypes.CDLL(None).mallopt(trim_threshold, 256 * 2**20)
