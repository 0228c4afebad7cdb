"""Starting the processes of a run. Lightning's Fabric does it, and every Trainer reuses their process group."""

import atexit
import os
import subprocess
import threading
import time
from typing import Any

import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from cbsde_pl.errors import InputError
from cbsde_pl.settings import TrainerSettings

_PARENT = "CBSDE_PARENT_PID"


def choose_device(settings: TrainerSettings) -> torch.device:
    """The CPU, or the caller's current GPU."""
    cuda = torch.cuda.device_count() if settings.accelerator != "cpu" else 0
    if not cuda and settings.accelerator in ("cpu", "auto"):
        return torch.device("cpu")
    if cuda < settings.devices:
        raise InputError(
            f"trainer.devices is {settings.devices}, but torch sees {cuda} CUDA devices. "
            "Ask for fewer, or set trainer.accelerator=cpu."
        )
    # Several processes get their devices at launch, and CUDA must not be started before that.
    return torch.device("cuda", torch.cuda.current_device() if settings.devices * settings.num_nodes == 1 else 0)


def _slurm_tasks() -> int | None:
    """None unless SLURM decides which processes there are."""
    managed = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    return int(os.environ["SLURM_NTASKS"]) if managed else None


def check_launcher(settings: TrainerSettings) -> None:
    """Refuse settings that ask for other processes than torchrun or SLURM has started."""
    size, tasks = settings.devices * settings.num_nodes, _slurm_tasks()
    if TorchElasticEnvironment.detect() and int(os.environ["WORLD_SIZE"]) != size:
        raise InputError(
            f"torchrun started {os.environ['WORLD_SIZE']} processes, but trainer.devices × trainer.num_nodes is "
            f"{size}. Set trainer.devices to --nproc-per-node and trainer.num_nodes to --nnodes."
        )
    # A job of one task may start its own processes, on its one machine.
    if size > 1 and tasks is not None and tasks != size and (tasks, settings.num_nodes) != (1, 1):
        raise InputError(
            f"The SLURM job has {tasks} tasks, but trainer.devices × trainer.num_nodes is {size}. "
            "Set trainer.devices to --ntasks-per-node and trainer.num_nodes to --nodes, and start the run with srun."
        )


def launch(settings: TrainerSettings, accelerator: str) -> Fabric:
    if "LOCAL_RANK" not in os.environ:
        os.environ[_PARENT] = str(os.getpid())
    elif os.environ.get(_PARENT, str(os.getpid())) != str(os.getpid()):
        threading.Thread(target=_exit_with_parent, args=(int(os.environ[_PARENT]),), daemon=True).start()
    # Lightning would take a job's one task for the whole world, and start no other process.
    plugins: Any = [LightningEnvironment()] if _slurm_tasks() == 1 else None
    try:
        fabric = Fabric(
            accelerator=accelerator,
            strategy="ddp",
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            plugins=plugins,
        )
        atexit.register(lambda: _reap(getattr(fabric.strategy.launcher, "procs", [])))
        fabric.launch()
    except (ValueError, RuntimeError) as error:
        if not SLURMEnvironment.detect() or isinstance(error, torch.distributed.DistError):
            raise
        raise InputError(f"The SLURM job does not fit trainer.devices and trainer.num_nodes. {error}") from None
    if (started := torch.distributed.get_world_size()) != settings.devices * settings.num_nodes:
        raise InputError(
            f"The cluster started {started} processes, but trainer.devices × trainer.num_nodes is "
            f"{settings.devices * settings.num_nodes}. Make them agree."
        )
    return fabric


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
