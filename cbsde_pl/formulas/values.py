"""Turning what a user passes for a number or a vector into checked values."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError


def numbers(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    """A float64 CPU copy of a number or a nested sequence of numbers, of any shape."""
    if isinstance(value, Tensor):
        value = value.detach().to("cpu", torch.float64).numpy()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or an evenly shaped list of numbers, not {value!r:.80}.") from None
    result = torch.from_numpy(array.astype(np.float64, order="C"))
    if result.isnan().any():
        raise InputError(f"{name} holds NaN. Give a number.")
    if not infinite and result.isinf().any():
        raise InputError(f"{name} is infinite. Give a finite number.")
    return result


def number(value: Any, name: str) -> float:
    """One finite number."""
    result = numbers(value, name)
    if result.numel() != 1:
        raise InputError(f"{name} must be one number, but has {result.numel()}.")
    return result.item()


def count(value: Any, name: str) -> int:
    """A whole number from 1 up."""
    result = number(value, name)
    if result < 1 or result % 1:
        raise InputError(f"{name} is {result:g}. Give a positive whole number.")
    return int(result)


def file_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {value!r:.60}.")
    return Path(value).expanduser()


def vector(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    """A number or a flat list, as shape (1,) or (d,)."""
    result = numbers(value, name, infinite=infinite)
    if result.ndim > 1 or result.numel() == 0:
        raise InputError(f"{name} must be a number or a flat list with one per asset, not shape {tuple(result.shape)}.")
    return result.reshape(-1)


def per_asset(values: Tensor, dim: int, name: str) -> Tensor:
    """Shape (1,) or (d,) as (d,)."""
    if len(values) not in (1, dim):
        raise InputError(
            f"{name} has {len(values)} entries, but the dimension (the length of x0) is {dim}. "
            "Give one number, or one per asset."
        )
    return values.expand(dim).clone()


def plain(values: Tensor) -> float | list[float]:
    """Shape (d,) as one number if all entries agree, or else as a list."""
    return values[0].item() if bool((values == values[0]).all()) else values.tolist()


def points(x: Any, dim: int) -> Tensor:
    """States as (n, d). A flat list is one point, or n points in one dimension."""
    result = numbers(x, "x")
    if result.ndim < 2 and (dim == 1 or result.numel() == dim):
        result = result.reshape(-1, dim)
    if result.ndim != 2 or result.shape[1] != dim:
        raise InputError(f"x has shape {tuple(result.shape)}. It must be (n, {dim}): one row for each point.")
    return result


def result_dtype(x: Any) -> torch.dtype:
    """That of a float32 or float64 tensor or array, or else torch's default."""
    name = str(getattr(x, "dtype", "")).removeprefix("torch.")
    return {"float32": torch.float32, "float64": torch.float64}.get(name, torch.get_default_dtype())
