"""Opening users' files, compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from torch_mbpp.errors import InputError

_OPENERS: dict[bytes, Any] = {b"BZh": bz2.open, b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, decompressed if its first bytes say so."""
    if not path.exists():
        raise InputError(f"There is no file {path}. Check the path.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the file inside it.")
    with path.open("rb") as raw:
        start = raw.read(8)
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as stream:
            yield stream
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch or export it again.") from None


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Unicode text: UTF-8, or UTF-16 with a byte-order mark."""
    with open_binary(path) as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        stream.seek(0)
        try:
            yield io.TextIOWrapper(stream, encoding="utf-16" if wide else "utf-8-sig")
        except UnicodeError as error:
            raise InputError(f"{path} is not Unicode text ({error}). Save it as UTF-8.") from None
