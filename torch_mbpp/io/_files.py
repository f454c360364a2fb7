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
from typing import Any, TextIO

from torch_mbpp.errors import InputError

_OPENERS: dict[bytes, Any] = {b"BZh": bz2.open, b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
#: Tables shrink some 3 to 50 times. A file may unpack to this many times its size, or to the bytes below if more.
MAX_RATIO = 200
ALWAYS_UNPACKED = 128 * 1024**2


def check_ratio(name: str, packed: int, unpacked: int, remedy: str = "unpack it first") -> None:
    if unpacked > max(ALWAYS_UNPACKED, MAX_RATIO * packed):
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_RATIO} times its size, which holds beyond "
            f"{ALWAYS_UNPACKED:,} bytes. If it is what you meant to read, {remedy}."
        )


class _Metered(io.RawIOBase):
    """A decompressed stream that stops at the limit."""

    def __init__(self, stream: Any, path: Path) -> None:
        self._stream, self._name, self._packed = stream, path.name, path.stat().st_size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size: int = self._stream.readinto(buffer)
        check_ratio(self._name, self._packed, self._stream.tell())
        return size


@contextmanager
def open_binary(path: Path) -> Iterator[io.BufferedReader]:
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
            yield stream if opener is open else io.BufferedReader(_Metered(stream, path))
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch or export it again.") from None


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Unicode text: UTF-8, or UTF-16 with a byte-order mark."""
    with open_binary(path) as stream:
        wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        try:
            yield io.TextIOWrapper(stream, encoding="utf-16" if wide else "utf-8-sig")
        except UnicodeError as error:
            raise InputError(f"{path} is not Unicode text ({error}). Save it as UTF-8.") from None
