"""Finding the encoding of a text file as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from cbsde_pl.errors import InputError

#: What a file is taken for when nothing marks its encoding and it is not UTF-8.
GUESS = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: Path) -> str:
    """By its byte-order mark, or by its zero bytes, or UTF-8 if it all decodes so, or else Windows' Latin-1."""
    try:
        with path.open("rb") as file:
            block = file.read(2**16)
            for mark, name in _MARKS:
                if block.startswith(mark):
                    return name
            if block.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                raise InputError(f"{path} is a workbook or an archive. Save it as plain text, or a table as .xlsx.")
            even, odd = block[0::2].count(0), block[1::2].count(0)
            if max(even, odd) > len(block) // 4:
                return "utf-16-be" if even > odd else "utf-16-le"
            decoder = codecs.getincrementaldecoder("utf-8")()
            while block:
                decoder.decode(block)
                block = file.read(2**20)
            decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return GUESS
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return "utf-8"
