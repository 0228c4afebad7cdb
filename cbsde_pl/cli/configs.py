"""``cbsde configs``."""

import json
from argparse import Namespace
from pathlib import Path

from cbsde_pl.config.catalogue import FOLDERS, description, locate, shipped
from cbsde_pl.errors import InputError


def configs_command(arguments: Namespace) -> None:
    if arguments.name is None:
        _list(arguments.json)
        return
    text, file = locate(arguments.name, *FOLDERS).read_text(encoding="utf-8"), arguments.file or arguments.out
    if file is None:
        print(text, end="")
        return
    try:
        with Path(file).open("x", encoding="utf-8") as handle:
            handle.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Choose another name.") from None
    print(f"Wrote {file}")


def _list(as_json: bool) -> None:
    entries = [
        {"name": name, "command": kind, "description": description(file)}
        for kind in FOLDERS
        for name, file in shipped(kind).items()
    ]
    if as_json:
        print(json.dumps(entries, indent=2))
        return
    for kind in FOLDERS:
        print(f"For `cbsde {kind} NAME`:")
        print(*(f"  {e['name']:<22}{e['description']}" for e in entries if e["command"] == kind), sep="\n", end="\n\n")
    print("To edit one: cbsde configs NAME my_claim.yaml")
