"""Reading text files as people save them: compressed, in any common encoding, any line ends."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Callable

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.util.atomic import FileName
from wavefront.util.codepages import decode_legacy

MOST_BYTES = 64 << 20

_GZIP = b"\x1f\x8b"
_CHUNK = 1 << 24
_TRIAL_BYTES = 1 << 27  # of a packed file, after which its whole size is estimated
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an office document",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
    b"BZh91AY": "compressed with bzip2, and only gzip is read",
    b"\xfd7zXZ": "compressed with xz, and only gzip is read",
    b"\x28\xb5\x2f\xfd": "compressed with zstd, and only gzip is read",
}


def read_text(path: FileName, limit: int | None = MOST_BYTES) -> str:
    """Return a file's text, with "\\n" ending its lines."""
    return decode(read_bytes(path, limit), os.fspath(path))


def read_bytes(path: FileName, limit: int | None = MOST_BYTES) -> bytes:
    """Return a file's bytes, unpacked if it is gzip. `limit` applies to the unpacked size."""
    place = Place(os.fspath(path))
    try:
        with open(path, "rb") as file:
            if not file.peek(len(_GZIP)).startswith(_GZIP):
                return _read_all(file, limit, place)
            with gzip.GzipFile(fileobj=file) as unpacked:
                size = os.fstat(file.fileno()).st_size  # 0 for a pipe
                return _read_all(unpacked, limit, place, lambda: size and size / file.tell())
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is truncated or damaged ({error})", place) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}", place) from None


def _read_all(
    file: io.BufferedIOBase, limit: int | None, place: Place, whole: Callable[[], float] = lambda: 1
) -> bytes:
    """`whole` says how many times as long the file is as the part that has been read."""
    chunks = []
    size = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        if limit is not None and size > limit:
            raise TooLargeError(f"{place}: the file has more than the limit of {limit:,} bytes")
        if limit is not None and size >= _TRIAL_BYTES and size * whole() > limit:
            cause = f"the file unpacks to about {size * whole():,.0f} bytes"
            raise TooLargeError(f"{place}: {cause}, more than the limit of {limit:,} bytes")
        chunks.append(chunk)
    return b"".join(chunks)


def decode(data: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, and else a legacy code page."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"the file is not plain text: it is {what}", Place(source))
    text = _characters(data, source)
    if "\0" in text:
        raise InputError("the file is not plain text: it holds zero bytes", Place(source))
    # Joining files leaves marks inside; DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\x85\u2028\u2029]", "\n", text))


def _characters(data: bytes, source: str) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            cause = f"the file is not text, or is damaged {encoding.upper()} (byte {error.start:,})"
            raise InputError(cause, Place(source)) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return decode_legacy(data)


def _wide_encoding(data: bytes) -> str | None:
    """Go by the mark, or else by where the zero bytes of the mostly ASCII characters fall."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    mostly_zero = tuple(head[k::4].count(0) * 2 > len(head[k::4]) for k in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(mostly_zero)  # type: ignore[arg-type]
