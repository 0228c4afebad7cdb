"""How many rows are worked on at a time."""

import torch
from torch import Tensor

#: Numbers in a block's largest tensor on a GPU: half a gigabyte in float64.
_GPU_NUMBERS = 2**26
#: A GPU needs long blocks to be busy, and a longer one than this delays the answer to a signal.
_GPU_FACTOR = 64


def block_rows(cpu_rows: int, numbers_per_row: int, device: torch.device) -> int:
    """``cpu_rows`` suits a processor's cache. Elsewhere a block is longer, as far as memory allows."""
    if device.type == "cpu":
        return cpu_rows
    return max(1, min(_GPU_FACTOR * cpu_rows, _GPU_NUMBERS // numbers_per_row))


def picked(rows: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The ``rows`` (m,) of each, three times as fast as by brackets."""
    return [tensor.index_select(0, rows) for tensor in tensors]
