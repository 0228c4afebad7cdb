"""The TensorBoard run."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
import yaml
from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from cbsde_pl.networks.base import Learned


class TensorBoardLog:
    """Writes events into the run directory. Losing the log is no reason to lose the run, so failures only warn."""

    def __init__(self, path: Path) -> None:
        self._logger = TensorBoardLogger(path, name="", version="", default_hp_metric=False)
        self._broken = False
        self._figure = Figure(figsize=(7, 2.8), dpi=80)
        self._axes = self._figure.subplots(
            1, 2, gridspec_kw={"left": 0.1, "right": 0.98, "bottom": 0.18, "wspace": 0.3}
        )

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._broken = True
            warnings.warn(f"The TensorBoard log stops here: {error}", stacklevel=2)

    def _write(self, method: str, *arguments: Any) -> None:
        if not self._broken:
            with self._guarded():
                getattr(self._logger.experiment, method)(*arguments)

    def settings(self, config: Mapping[str, Any]) -> None:
        self._write("add_text", "settings", f"```yaml\n{yaml.safe_dump(dict(config), sort_keys=False):.20000}\n```")

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        for tag, value in values.items():
            self._write("add_scalar", tag, value, step)

    def slice(self, t: float, before: Learned | None, after: Learned, x0: Tensor, step: int) -> None:
        """Value and delta along the first asset, with the others at x0."""
        frame = after.network.coordinates
        s = frame(x0.to(frame.scale)).repeat(120, 1)
        s[:, 0] = torch.linspace(-2.5, 2.5, len(s))
        x = frame.decode(s)
        for axis, title in zip(self._axes, ("value", "delta[0]"), strict=True):
            for line in axis.lines:
                line.remove()
            axis.set(title=f"{title} at t = {t:.4g}", xlabel="x[0]")
        for network, style, label in ((before, "C1--", "before the facelift"), (after, "C0-", "after")):
            if network is not None and (label == "after" or network is not after):
                value, gradient = network.value_and_gradient(x)
                for axis, curve in zip(self._axes, (value, gradient[:, 0]), strict=True):
                    axis.plot(x[:, 0].cpu(), curve.cpu(), style, label=label)
        self._axes[0].legend(fontsize="small").set_visible(len(self._axes[0].lines) > 1)
        for axis in self._axes:
            axis.relim()
            axis.autoscale_view()
        self._write("add_figure", "value_and_delta", self._figure, step, False)

    def close(self) -> None:
        self._write("close")
