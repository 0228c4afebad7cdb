"""The processes that share a run, and what they do collectively."""

import atexit
import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning_fabric.utilities import distributed
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from cbsde_pl.errors import CbsdeError
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.training.interrupts import Interrupts
from cbsde_pl.training.launching import check_launcher, choose_device, launch

T = TypeVar("T")
#: Set once the ranks may be waiting in different collectives, after which they can share no further run.
OUT_OF_STEP = threading.Event()


class LeftToRankZero(SystemExit):
    """Another rank's way out after ``error``. Any status but 0 makes the launcher kill rank 0 before it has spoken."""

    def __init__(self, error: CbsdeError) -> None:
        super().__init__(0)
        self.error = error


class _Strategy(DDPStrategy):
    def on_exception(self, exception: BaseException) -> None:
        OUT_OF_STEP.set()  # the others may be waiting for this rank's gradients
        super().on_exception(exception)


class Ranks:
    """This process's place among the ranks. A method that exchanges anything must be called by all of them."""

    def __init__(self, settings: TrainerSettings | None = None) -> None:
        """Without ``settings``: one process on the CPU, whatever launched it."""
        self.size, self.rank, self.device = 1, 0, torch.device("cpu")
        self.interrupts = Interrupts()
        self._settings = settings or TrainerSettings()
        self._fabric: Fabric | None = None
        self._all_know = False
        if settings is None:
            return
        self.device = choose_device(settings)
        self.size = settings.devices * settings.num_nodes
        check_launcher(settings)
        if self.size > 1:
            self._fabric = fabric = launch(settings, self.device.type)
            self.rank, self.device = fabric.global_rank, fabric.device

    def alone(self) -> "Ranks":
        """This process as if there were no other."""
        ranks = Ranks()
        ranks.device, ranks.interrupts = self.device, self.interrupts
        return ranks

    def environment(self) -> ClusterEnvironment:
        """A Trainer's view of the launch, which must be the one that the processes were started under."""
        found = getattr(self._fabric and self._fabric.strategy, "cluster_environment", None)
        return found or LightningEnvironment()

    def trainer_arguments(self) -> dict[str, Any]:
        """What puts a Trainer on these processes and their devices."""
        if self.size == 1:
            index = self.device.index
            return {"accelerator": self.device.type, "devices": 1 if index is None else [index]}
        # The buffers agree already. The option was renamed in torch 2.13.
        known = inspect.signature(DistributedDataParallel.__init__).parameters
        options: dict[str, Any] = {
            "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers": False
        }
        return {
            "accelerator": self.device.type,
            "devices": self._settings.devices,
            "num_nodes": self._settings.num_nodes,
            "strategy": _Strategy(**options),
        }

    @contextlib.contextmanager
    def abandoned_on_error(self) -> Iterator[None]:
        """Around a run. An error on one rank ends it on all, so that they can begin another. Rank 0 reports it."""
        try:
            with self._told():
                yield
                self._meet()
        except BaseException as error:
            # Do not wait at exit for ranks that may never come, as Lightning does under NCCL.
            if self.size > 1 and (handler := getattr(distributed, "_destroy_dist_connection", None)):
                atexit.unregister(handler)
            if self.rank and self._all_know and isinstance(error, CbsdeError):
                raise LeftToRankZero(error) from None
            raise

    @contextlib.contextmanager
    def _told(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not (self._all_know or OUT_OF_STEP.is_set()):
                self._meet(error)
            raise

    def _meet(self, error: Exception | None = None) -> None:
        """Before each collective, and in place of the next one after ``error``, which the other ranks then raise."""
        if self._fabric is None:
            return
        try:
            failed = self._fabric.all_reduce(torch.tensor(int(error is not None), device=self.device), reduce_op="sum")
        except RuntimeError:  # a rank is gone
            OUT_OF_STEP.set()
            raise
        if failed:
            if error and not isinstance(error, CbsdeError):
                error = CbsdeError(f"{type(error).__name__} on rank {self.rank}: {error}")
            errors: list[Any] = [None] * self.size
            torch.distributed.all_gather_object(errors, error)
            self._all_know = True
            if error is None:
                raise next(filter(None, errors))

    def shard(self, rows: Tensor, multiple: int = 4) -> Tensor:
        """This rank's part of ``rows``. All parts are equally long, and start at a multiple of ``multiple``."""
        count = max(1, len(rows) // (self.size * multiple)) * multiple
        start = self.rank * count
        return rows[start : start + count] if start + count <= len(rows) else rows[:count]

    def share_of(self, costs: Mapping[T, float]) -> set[T]:
        """This rank's tasks. The dearest come first, and each goes to the rank with the least to do."""
        loads, own = [0.0] * self.size, set()
        for task in sorted(costs, key=lambda task: -costs[task]):
            loads[rank := loads.index(min(loads))] += costs[task]
            own |= {task} if rank == self.rank else set()
        return own

    def gathered(self, rows: Tensor) -> Tensor:
        """The equally long parts of all ranks, one after the other."""
        whole = rows.new_zeros(self.size, *rows.shape)
        whole[self.rank] = rows
        return self.sum(whole).flatten(0, 1)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks."""
        if self._fabric is None:
            return values
        self._meet()
        return torch.as_tensor(self._fabric.all_reduce(values.to(self.device), reduce_op="sum"))

    def mean(self, values: Tensor) -> float:
        """The mean of the entries on all ranks."""
        return float(self.sum(values.double().mean())) / self.size

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether some rank has it set."""
        return list(flags) if self._fabric is None else (self.sum(torch.tensor(flags).int()) > 0).tolist()

    def on_rank_zero(self, action: Callable[[], T]) -> T:
        """Run ``action`` on rank 0 alone. Every rank gets its result, and all stop on its error."""
        if self._fabric is None:
            return action()
        result = action() if self.rank == 0 else None
        self._meet()
        return cast(T, self._fabric.broadcast(result))

    def check_interrupts(self) -> None:
        """Stop here, on all ranks, if one of them was interrupted."""
        signals = self.interrupts.SIGNALS
        for number, received in zip(signals, self.any(*(self.interrupts.received == s for s in signals)), strict=True):
            if received:
                if self.rank:  # as for LeftToRankZero
                    raise SystemExit(0)
                self.interrupts.stop(number)

    def blocks(self, rows: Tensor, size: int) -> Iterator[Tensor]:
        """``rows`` in even blocks of at most about ``size``, with a check for interrupts before each."""
        for block in rows.tensor_split(-(-len(rows) // size)):
            self.check_interrupts()
            yield block
