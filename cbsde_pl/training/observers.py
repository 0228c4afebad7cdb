"""A user's Lightning callbacks and loggers, which see the many fits of a run as one."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger

from cbsde_pl.errors import InputError


@dataclass(frozen=True)
class Observers:
    callbacks: tuple[pl.Callback, ...] = ()
    loggers: tuple[Logger, ...] = ()

    @classmethod
    def of(cls, callbacks: Any, logger: Any) -> Self:
        return cls(_instances(callbacks, pl.Callback, "callbacks"), _instances(logger, Logger, "logger"))

    def has(self, kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in self.callbacks)

    def loggers_from(self, step: int) -> list[Logger]:
        """The loggers for a fit that starts after ``step`` optimiser steps of the run."""
        return [_Continued(logger, step) for logger in self.loggers]

    @contextlib.contextmanager
    def logging(self, config: dict[str, Any]) -> Iterator[None]:
        status = "failed"
        try:
            for logger in self.loggers:
                logger.log_hyperparams(config)
            yield
            status = "success"
        finally:
            for logger in self.loggers:
                logger.finalize(status)


def _instances(given: Any, kind: type, name: str) -> tuple[Any, ...]:
    listed = tuple(given) if isinstance(given, list | tuple) else () if given is None or given is False else (given,)
    for entry in listed:
        if not isinstance(entry, kind):
            raise InputError(
                f"{name} must be a pytorch_lightning {kind.__name__} or a list of them, not {entry!r:.60}."
            )
    return listed


class _Continued(Logger):
    """A logger whose step axis goes on from earlier fits, and which the end of this fit does not close."""

    def __init__(self, logger: Logger, offset: int) -> None:
        super().__init__()
        self.logger, self.offset = logger, offset

    @property
    def name(self) -> str | None:
        return self.logger.name

    @property
    def version(self) -> int | str | None:
        return self.logger.version

    @property
    def save_dir(self) -> str | None:
        return self.logger.save_dir

    @property
    def experiment(self) -> Any:
        return getattr(self.logger, "experiment", None)

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.logger.log_metrics(metrics, self.offset + (step or 0))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.logger.log_hyperparams(params, *args, **kwargs)
