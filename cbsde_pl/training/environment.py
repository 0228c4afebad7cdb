"""The process-wide state that a solve needs, set for its duration and then put back."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator

import torch

from cbsde_pl.settings import TrainerSettings

#: The tensors of a stage are small, and more threads than this only wait for each other. In 1-D even two do.
_MOST_THREADS = 4
#: Lightning writes these while it builds a Trainer.
_VARIABLES = ("OMP_NUM_THREADS", "CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER")


@contextlib.contextmanager
def borrowed(settings: TrainerSettings, dim: int) -> Iterator[None]:
    """Quiet Lightning, and leave the caller's threads, dtype, random state and loggers as they were."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    deterministic = torch.are_deterministic_algorithms_enabled()
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\b")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            useful = _MOST_THREADS if dim > 1 else 1
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            torch.set_num_threads(settings.threads or max(1, min(threads, cores // settings.devices, useful)))
            os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
            yield
        finally:
            torch.set_num_threads(threads)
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
