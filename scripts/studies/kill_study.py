"""Kill a run with SIGKILL at random moments, resume it, and compare its price with an unbroken run's, bit for bit."""

import argparse
import contextlib
import io
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cbsde_pl.cli.main import main as cbsde

_DEFAULT = ["coupon_1d", "time.dates=3", "time.substeps=1", "check.paths=256", "trainer.checkpoint_seconds=0"]


def start(folder: Path, arguments: list[str]) -> subprocess.Popen[bytes]:
    """A run that has begun to write."""
    command = [sys.executable, "-m", "cbsde_pl", "train", *arguments, "--out", str(folder)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (folder / "run.json").exists() and process.poll() is None:
        time.sleep(0.002)
    return process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arguments", nargs="*", default=_DEFAULT, help="CONFIG and overrides")
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    moments, same = random.Random(0), 0
    with tempfile.TemporaryDirectory() as name:
        process = start(Path(name, "unbroken"), options.arguments)
        process.wait()
        duration = (
            Path(name, "unbroken", "result.json").stat().st_mtime - Path(name, "unbroken", "run.json").stat().st_mtime
        )
        expected = json.loads(Path(name, "unbroken", "result.json").read_text())["price"]
        for kill in range(options.kills):
            folder = Path(name, str(kill))
            process = start(folder, options.arguments)
            time.sleep(moments.uniform(0, 0.9 * duration))
            # Every other kill waits for a write to be under way.
            while kill % 2 and process.poll() is None and not any(folder.rglob("*.tmp")):
                pass
            process.kill()
            process.wait()
            left = sorted(file.name for pattern in ("*.tmp", "*.partial.ckpt") for file in folder.rglob(pattern))
            stages = len(list(folder.glob("checkpoints/*[0-9].ckpt")))
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
                cbsde(["train", "--resume", str(folder), "--json"])
            price = json.loads(out.getvalue())["price"]
            same += price == expected
            print(
                f"kill {kill + 1}: status {process.returncode}, {stages} stages done, left {left}, {price!r}",
                flush=True,
            )
    print(f"{same} of {options.kills} resumed runs gave exactly {expected!r}")
    sys.exit(same != options.kills)


if __name__ == "__main__":
    main()
