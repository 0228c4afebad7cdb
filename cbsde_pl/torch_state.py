"""The defaults of torch that the numerics rely on, whatever the caller has set."""

import contextlib
import sys
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def torch_defaults(threads: int = 1) -> Iterator[None]:
    """New tensors on the CPU, and one thread unless more are asked for. It serves as a decorator too.

    The tensors are small, so a second thread gains little, and beside another busy process the two spin for each other.
    """
    before, flushed = torch.get_num_threads(), sys.float_info.min / 2 == 0
    # A device context slows every call, so it is entered only to undo one.
    with contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        try:
            torch.set_num_threads(threads)
            torch.set_flush_denormal(True)  # vanishing gradients would slow a processor tenfold
            yield
        finally:
            torch.set_num_threads(before)
            torch.set_flush_denormal(flushed)
