"""Limits on size, nesting and expansion, the same for every format."""

import io
import math
from collections.abc import Callable
from typing import Any

from dlm_wm.errors import WatermarkError, check_size
from dlm_wm.files.encodings import SAMPLE

MAX_BYTES = 100_000_000  # of one document, packed or unpacked
MAX_DEPTH = 8
MAX_RATIO = 200
FREE_BYTES = 30_000_000  # what any file may unpack to, however small it is
FREE_DOCUMENTS = 20_000
MAX_MAIL_PARTS = 20_000
MAX_RTF_BYTES = 20_000_000  # without its pictures
_MARKUP_COST = 20  # bytes charged for each line, tag or object, since those set the time that parsing takes
_ADVICE = "If you trust it, unpack it first."


class Exhausted(WatermarkError):
    """A file has spent its budget. The whole file is given up, not only the member that is being read."""


class Budget:
    """What one file may unpack to, over all its layers. It grows as the file is read, so a bomb stops early."""

    def __init__(self, size: float = math.inf, read: int = 0) -> None:
        self._size, self._read = size, read
        self._spent = self._documents = 0

    @property
    def _packed(self) -> float:
        return min(self._read, self._size)  # overlapping zip members would count the same bytes again

    def earn(self, data: bytes) -> None:
        self._read += len(data)

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > FREE_BYTES + MAX_RATIO * self._packed:
            limit = f"{FREE_BYTES:,} bytes plus {MAX_RATIO} times its size"
            raise Exhausted(f"Unpacked, it is over the limit of {limit}. {_ADVICE}")

    def spend_on(self, data: bytes) -> None:
        self.spend(len(data) + _MARKUP_COST * sum(map(data.count, (b"\n", b"\r", b"<", b"{", b"[", b",,"))))

    def count_document(self) -> None:
        self._documents += 1
        if self._documents > FREE_DOCUMENTS + self._packed:
            limit = f"{FREE_DOCUMENTS:,} documents plus one for each of its bytes"
            raise Exhausted(f"It is over the limit of {limit}. {_ADVICE}")


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise WatermarkError(f"It is nested over the limit of {MAX_DEPTH} levels deep. {_ADVICE}")


def check_unpacked(size: int) -> None:
    check_size(size, "Unpacked, it", MAX_BYTES, "bytes")


def read_whole(file: Any) -> bytes:
    data = file.read(MAX_BYTES + 1)
    check_size(len(data), "It", MAX_BYTES, "bytes")
    return data


def metered(stream: Any, on_read: Callable[[bytes], object] = len, *, outermost: bool = False) -> io.BufferedReader:
    """A stream that can be peeked at. Only the outermost can seek, since an inner one would have to unpack again."""
    return io.BufferedReader(_Meter(stream, on_read, outermost), SAMPLE)


class _Meter(io.RawIOBase):
    """A stream that passes every piece it reads to a callback, which counts it against a budget."""

    def __init__(self, stream: Any, on_read: Callable[[bytes], object], outermost: bool) -> None:
        self._stream, self._on_read, self._outermost = stream, on_read, outermost
        self._damage: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._outermost and self._stream.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        """What precedes a damaged place is handed over before the error is raised."""
        data = bytearray()
        while len(data) < min(len(buffer), SAMPLE) and not self._damage:
            try:
                piece = self._stream.read1(min(len(buffer), SAMPLE) - len(data))
            except Exception as error:
                self._damage = error
                break
            data += piece
            if not piece or self._outermost:  # do not wait for a pipe to fill the buffer
                break
        if self._damage and not data:
            raise self._damage
        self._on_read(bytes(data))
        buffer[: len(data)] = data
        return len(data)
