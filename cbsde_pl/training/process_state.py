"""The process-wide state that a solve needs, set for its duration and then put back."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator

import torch

from cbsde_pl.settings import TrainerSettings
from cbsde_pl.torch_state import torch_defaults

#: Lightning writes these while it builds a Trainer.
_VARIABLES = ("OMP_NUM_THREADS", "CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER")


@contextlib.contextmanager
def solver_state(settings: TrainerSettings) -> Iterator[None]:
    """Quiet Lightning, and leave the caller's threads, dtype, random state and loggers as they were."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    dtype = torch.get_default_dtype()
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    deterministic = torch.are_deterministic_algorithms_enabled()
    with (
        torch_defaults(settings.threads or 1),
        warnings.catch_warnings(),
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\b")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
            yield
        finally:
            torch.set_default_dtype(dtype)
            if torch.are_deterministic_algorithms_enabled() != deterministic:
                torch.use_deterministic_algorithms(deterministic)
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            for name, value in variables.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
