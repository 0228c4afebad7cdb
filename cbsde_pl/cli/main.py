"""The ``cbsde`` command: exit statuses, errors without tracebacks, and dispatch."""

import io
import os
import signal
import sys
import threading
import warnings
from importlib import import_module
from typing import Any

from cbsde_pl.allocator import keep_memory
from cbsde_pl.cli.arguments import parse
from cbsde_pl.errors import CbsdeError, InputError

#: The module that holds each command, as a function of the same name.
_MODULES = {
    "train": "training",
    "facelift": "training",
    "sweep": "sweeping",
    "configs": "configs",
    "check": "analysing",
    "greeks": "analysing",
    "compare": "analysing",
    "show": "show",
    "market": "market",
    "price": "pricing",
    "quote": "pricing",
    "ladder": "pricing",
    "reference": "pricing",
    "backtest": "analysing",
    "eval": "analysing",
    "report": "analysing",
}


def main(argv: list[str] | None = None) -> int:
    """Returns 0, or 2 for bad input, 1 for a failed run, 130 after Ctrl-C. SIGTERM exits with 143."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a locale may have no ± or ε
    arguments = parse(argv)
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    hook, threading.excepthook = threading.excepthook, _thread_failed
    keep_memory()
    # With trainer.threads above 1, spinning slows a run tenfold on a busy machine. This must precede torch.
    os.environ.setdefault("GOMP_SPINCOUNT", "30000")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module = import_module(f"cbsde_pl.cli.{_MODULES[arguments.command]}")
            getattr(module, f"{arguments.command}_command")(arguments)
            sys.stdout.flush()
    except CbsdeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        signal.signal(signal.SIGTERM, previous)
        threading.excepthook = hook
    return 0


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer dies on a full disk, which the run reports in its own words.
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)
