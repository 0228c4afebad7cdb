"""The processes that share a run. Lightning's Fabric starts them, and every Trainer reuses their process group."""

import atexit
import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from lightning_fabric import Fabric
from torch import Tensor

from cbsde_pl.errors import CbsdeError, InputError
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.training.interrupts import Interrupts

T = TypeVar("T")

_PARENT = "CBSDE_PARENT_PID"


class Team:
    """This process's place among the ranks. Every method but ``share`` must be called by all of them."""

    def __init__(self, settings: TrainerSettings) -> None:
        cuda = torch.cuda.device_count() if settings.accelerator != "cpu" else 0
        self.accelerator = "cuda" if cuda or settings.accelerator in ("cuda", "gpu") else "cpu"
        if self.accelerator == "cuda" and cuda < settings.devices:
            raise InputError(
                f"trainer.devices is {settings.devices}, but torch sees {cuda} CUDA devices. "
                "Ask for fewer, or set trainer.accelerator=cpu."
            )
        self.size, self.rank = settings.devices * settings.num_nodes, 0
        self.device = torch.device(self.accelerator)
        self.interrupts = Interrupts()
        self._fabric: Fabric | None = None
        launched = int(os.environ["WORLD_SIZE"]) if "TORCHELASTIC_RUN_ID" in os.environ else self.size
        if launched != self.size:
            raise InputError(
                f"torchrun started {launched} processes, but trainer.devices × trainer.num_nodes is {self.size}. "
                "Set trainer.devices to --nproc-per-node and trainer.num_nodes to --nnodes."
            )
        if self.size > 1:
            self._launch(settings)

    def _launch(self, settings: TrainerSettings) -> None:
        if "LOCAL_RANK" not in os.environ:
            os.environ[_PARENT] = str(os.getpid())
        elif os.environ.get(_PARENT, str(os.getpid())) != str(os.getpid()):
            threading.Thread(target=_exit_with_parent, args=(int(os.environ[_PARENT]),), daemon=True).start()
        fabric = Fabric(
            accelerator=self.accelerator, strategy="ddp", devices=settings.devices, num_nodes=settings.num_nodes
        )
        atexit.register(lambda: _reap(getattr(fabric.strategy.launcher, "procs", [])))
        fabric.launch()
        self._fabric, self.rank, self.device = fabric, fabric.global_rank, fabric.device

    def share(self, rows: Tensor, multiple: int = 4) -> Tensor:
        """This rank's part of ``rows``. All parts are equally long, and start at a multiple of ``multiple``."""
        count = max(1, len(rows) // (self.size * multiple)) * multiple
        start = self.rank * count
        return rows[start : start + count] if start + count <= len(rows) else rows[:count]

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks."""
        if self._fabric is None:
            return values
        return torch.as_tensor(self._fabric.all_reduce(values.to(self.device), reduce_op="sum"))

    def mean(self, values: Tensor) -> float:
        """The mean of the entries on all ranks."""
        return float(self.total(values.double().mean())) / self.size

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether some rank has it set."""
        return list(flags) if self._fabric is None else (self.total(torch.tensor(flags).int()) > 0).tolist()

    def lead(self, action: Callable[[], T]) -> T:
        """Run ``action`` on rank 0 alone. Every rank gets its result, and all stop on its error."""
        if self._fabric is None:
            return action()
        outcome: tuple[Any, CbsdeError | None] = (None, None)
        if self.rank == 0:
            try:
                outcome = (action(), None)
            except CbsdeError as error:
                outcome = (None, error)
        result, failure = self._fabric.broadcast(outcome)
        with self.together():
            if failure is not None:
                raise failure
        return result

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For work that fails on all ranks or on none. Rank 0 reports the failure and sets the exit status."""
        try:
            yield
        except (CbsdeError, KeyboardInterrupt, SystemExit):
            if self.rank == 0:
                raise
            # Any other status makes the launcher kill rank 0 before it has spoken.
            raise SystemExit(0) from None

    def poll(self) -> None:
        """Stop here, on all ranks, if one of them was interrupted."""
        signals = self.interrupts.SIGNALS
        for number, received in zip(signals, self.any(*(self.interrupts.received == s for s in signals)), strict=True):
            if received:
                with self.together():
                    self.interrupts.stop(number)

    def blocks(self, rows: Tensor, size: int) -> Iterator[Tensor]:
        """``rows`` in even blocks of at most about ``size``, with a poll before each."""
        for block in rows.tensor_split(-(-len(rows) // size)):
            self.poll()
            yield block


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _reap(children: list[subprocess.Popen[bytes]]) -> None:
    for child in children:
        try:
            child.wait(timeout=4)
        except subprocess.TimeoutExpired:
            child.kill()
