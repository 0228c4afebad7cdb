"""A run directory. docs/runs.md describes its files."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from cbsde_pl.errors import RunDirectoryError, StorageError
from cbsde_pl.storage.files import read_json, read_record, write_bytes, write_json, write_record
from cbsde_pl.storage.identity import changed_functions, changed_keys
from cbsde_pl.storage.locking import lock_directory

FORMAT_VERSION = 3


class Rules(NamedTuple):
    """How a run's times are chosen. One that is continued keeps the rules of the format that it was begun in."""

    #: From format 2, the grid has further times before T.
    graded: bool = True
    #: Before format 3, time.dates beside an event that happens always was rounded or ignored.
    rounded: bool = False


class RunDirectory:
    """Holds no absolute path, so it can be moved."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.checkpoints = self.path / "checkpoints"
        self._retraining = False

    def manifest(self) -> dict[str, Any]:
        """The format version, the resolved config and the problem's fingerprint."""
        file = self.path / "run.json"
        if not file.is_file():
            raise RunDirectoryError(f"{self.path} is not a run directory: it has no run.json. Check the path.")
        manifest = self._versioned(read_json(file), file)
        if not all(isinstance(manifest.get(key), dict) for key in ("config", "fingerprint")):
            raise RunDirectoryError(f"{file} is damaged. Train its config.yaml again into a new directory.")
        return manifest

    @staticmethod
    def _versioned(data: dict[str, Any], file: Path) -> dict[str, Any]:
        version = data.get("format_version")
        if not isinstance(version, int):
            raise RunDirectoryError(f"{file} is damaged: it has no format_version.")
        if version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{file} has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
                "Upgrade cbsde-pl."
            )
        return data

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Sole right to write."""
        return lock_directory(self.path)

    @property
    def started(self) -> bool:
        return os.path.isfile(self.path / "run.json")

    def require_same(self, config: dict[str, Any], fingerprint: dict[str, list[float]]) -> None:
        """Refuse a directory that holds another problem or other settings."""
        stored = self.manifest()
        changes = list(changed_keys({key: stored["config"].get(key) for key in config}, config))
        if not any(line.startswith("problem") for line in changes):
            changes += changed_functions(stored["fingerprint"], fingerprint)
        if changes:
            raise RunDirectoryError(
                f"{self.path} holds another problem or other settings:\n  " + "\n  ".join(changes[:20]) + "\n"
                "Choose another directory, or give the stored values to continue that run."
            )

    def start(self, config: dict[str, Any], fingerprint: dict[str, list[float]]) -> None:
        """Begin a run here, or make sure that the one here is the same."""
        if self.started:
            self.require_same(config, fingerprint)
            self._migrate()
        elif taken := [name for name in _OWN_NAMES if (self.path / name).exists()]:
            raise RunDirectoryError(
                f"{self.path} has no run.json, but holds {taken[0]}, which a run would overwrite. "
                "Choose an empty directory."
            )
        else:
            manifest = {
                "format_version": FORMAT_VERSION,
                **Rules()._asdict(),
                "config": config,
                "fingerprint": fingerprint,
            }
            write_json(self.path / "run.json", manifest)
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
        write_bytes(self.path / "config.yaml", text.encode())
        try:
            self.checkpoints.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(f"Cannot make {self.checkpoints}: {error.strerror}. Free some space.") from None

    @property
    def rules(self) -> Rules:
        manifest = self.manifest() if self.started else Rules()._asdict()
        return Rules(bool(manifest.get("graded", False)), bool(manifest.get("rounded", True)))

    def note_understood(self, lines: dict[str, str]) -> None:
        """Keep how the input was read, which the config's plain times and values no longer show."""
        write_json(self.path / "run.json", self.manifest() | {"understood": lines})

    def _migrate(self) -> None:
        """Before an older run is continued. Its finished stages serve as they are, but not format 1's fit under way."""
        manifest = self.manifest()
        for file in self.checkpoints.glob("*.partial.ckpt") if manifest["format_version"] == 1 else ():
            file.unlink()
        if manifest["format_version"] < FORMAT_VERSION:
            write_json(self.path / "run.json", manifest | {"format_version": FORMAT_VERSION, **self.rules._asdict()})

    def partial_path(self, name: str) -> Path:
        return self.checkpoints / f"{name}.partial.ckpt"

    def read_stage(self, name: str, label: str) -> dict[str, Any] | None:
        """A finished stage, or None. Once one is missing, all later ones are trained again too."""
        record = None if self._retraining else self._read_if_whole(self.checkpoints / f"{name}.ckpt", name)
        # The label states the stage's time, which another release's grid may give another name.
        self._retraining = record is None or record.get("label", label) != label
        return None if self._retraining else record

    def read_partial(self, name: str) -> dict[str, Any] | None:
        return self._read_if_whole(self.partial_path(name), None)

    def _read_if_whole(self, file: Path, name: str | None) -> dict[str, Any] | None:
        if not file.exists():
            return None
        try:
            record = read_record(file)
            if record.get("stage") != name:
                raise RunDirectoryError(f"{file} is damaged: it holds another stage.")
        except RunDirectoryError as error:
            warnings.warn(f"{error} Training again from the last good checkpoint.", stacklevel=2)
            return None
        return record

    def write_stage(self, name: str, record: dict[str, Any]) -> None:
        write_record(self.checkpoints / f"{name}.ckpt", {"stage": name, **record})
        for file in self.checkpoints.glob(f"{name}.*partial.ckpt"):
            file.unlink(missing_ok=True)

    @property
    def finished(self) -> bool:
        return (self.path / "result.json").is_file()

    def finish(self, surface: dict[str, Any], result: dict[str, Any]) -> None:
        write_record(self.path / "solution.pt", surface)
        write_json(self.path / "result.json", result)

    def write_quote(self, figures: dict[str, Any]) -> None:
        """What ``price`` found. It does not finish the run, which a solve may go on to do."""
        write_json(self.path / "quote.json", {"format_version": FORMAT_VERSION, **figures})

    def read_finished(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The networks and the result."""
        file = self.path / "result.json"
        result = self._versioned(read_json(file), file)
        if not {"price", "delta", "seconds"} <= result.keys():
            raise RunDirectoryError(f"{file} is damaged: it lacks the price.")
        return read_record(self.path / "solution.pt"), result


class NewerFormatError(RunDirectoryError):
    """A later release wrote this directory. It is not damaged, and must not be repaired."""


_OWN_NAMES = ("config.yaml", "checkpoints", "result.json", "solution.pt", "quote.json")
