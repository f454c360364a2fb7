"""Reading a JSON list one record at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from torch_mbpp.errors import InputError

_CHUNK = 1 << 20
_LONGEST_RECORD = 64 << 20
_SPACE = re.compile(r"\s*")


class _Cursor:
    def __init__(self, stream: TextIO) -> None:
        self.stream, self.text, self.at = stream, "", 0

    def extend(self) -> bool:
        more = self.stream.read(max(_CHUNK, len(self.text) - self.at))
        self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while True:
            self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self.text) or not self.extend():
                return self.text[self.at : self.at + 1]


def stream_records(stream: TextIO, name: str) -> Iterator[dict[str, Any]]:
    """The objects of a top-level list, holding little more than one in memory."""
    cursor, decoder, count = _Cursor(stream), json.JSONDecoder(), 0

    def damaged(detail: str) -> InputError:
        return InputError(f"{name} is cut short or damaged after {count} records ({detail}). Fetch or export it again.")

    if cursor.peek() != "[":
        raise InputError(f"{name} is not an ACTIVE file: it must be one JSON list of records, starting with '['.")
    cursor.at += 1
    while cursor.peek() != "]":
        if count:
            if cursor.peek() != ",":
                raise damaged("expected ',' or ']'")
            cursor.at += 1
        if cursor.peek() != "{":
            raise damaged("expected a record")
        while True:
            try:
                record, cursor.at = decoder.raw_decode(cursor.text, cursor.at)
                break
            except json.JSONDecodeError as error:
                if len(cursor.text) - cursor.at > _LONGEST_RECORD or not cursor.extend():
                    raise damaged(error.msg) from None
        count += 1
        yield record
    cursor.at += 1
    if cursor.peek():
        raise damaged("there is more text after the list")
