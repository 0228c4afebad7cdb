"""The shipped configs."""

import re
from importlib import resources
from pathlib import Path

from cbsde_pl.errors import InputError, nearest

#: kind -> its folder under conf/
FOLDERS = {"train": ".", "facelift": "facelift", "sweep": "sweep"}


def shipped(kind: str) -> dict[str, Path]:
    folder = Path(str(resources.files("cbsde_pl.conf"))) / FOLDERS[kind]
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def description(file: Path) -> str:
    match = re.search(r"^description: *(.*)$", file.read_text(encoding="utf-8"), re.MULTILINE)
    return match.group(1).strip('"') if match else ""


def locate(config: str, *kinds: str) -> Path:
    """The file that a path or a shipped name means. A file comes first."""
    path = Path(config).expanduser()
    if path.is_file():
        return path
    known = {name: file for kind in kinds for name, file in shipped(kind).items()}
    name = config.lower().removesuffix(".yaml")
    if name not in known:
        hint = nearest(path.stem, known)
        raise InputError(f"{config} is neither a file nor a shipped config. {hint} `cbsde configs` lists them.")
    return known[name]


def made_up_quotes() -> dict[str, Path]:
    """The files that shipped configs name, as they name them."""
    return {f"quotes/{file.name}": file for file in shipped("train")["digital"].parent.glob("quotes/*.csv")}
