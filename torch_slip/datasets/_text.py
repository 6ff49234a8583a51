"""The lines of a text file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack
from typing import Any

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# name: (offset, signature)
_OTHER_ARCHIVES = {
    "zip": (0, b"PK\x03\x04"),
    "7z": (0, b"7z\xbc\xaf\x27\x1c"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
    "tar": (257, b"ustar\x00"),
    "GNU tar": (257, b"ustar  \x00"),
}
_HEAD_BYTES = 512
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Concatenated files have a byte-order mark on inner lines too, and DOS tools append Ctrl-Z.
_FILE_MARKS = "\ufeff\x1a"


def numbered_lines(path: str) -> Generator[tuple[int, str], None, None]:
    """Yield ``(line number, text)``, counting from 1 and never seeking, so that pipes work.

    Bytes that do not decode become U+FFFD. That is harmless in a comment and cannot pass for a
    number, so a legacy code page never has to be guessed.
    """
    number = 0
    with ExitStack() as stack:
        stream = stack.enter_context(open(path, "rb"))
        try:
            for signature, decompress in _DECOMPRESSORS.items():
                if stream.peek(_HEAD_BYTES).startswith(signature):
                    stream = stack.enter_context(decompress(stream))
                    break
            head = stream.peek(_HEAD_BYTES)
            _refuse_other_archives(path, head)
            text = stack.enter_context(io.TextIOWrapper(stream, _encoding(head), "replace"))
            for number, line in enumerate(text, start=1):
                yield number, line.strip(_FILE_MARKS)
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise  # from the operating system, not from a decompressor
            raise ValueError(
                f"{path}, line {number + 1}: the compressed data is cut short or damaged "
                f"({error}). Download or compress the file again."
            ) from error


def _refuse_other_archives(path: str, head: bytes) -> None:
    for name, (offset, signature) in _OTHER_ARCHIVES.items():
        if head.startswith(signature, offset):
            raise ValueError(
                f"{path}: found a {name} archive, but only plain text, gzip, bzip2 and xz can be "
                "read. Unpack it and pass the data file inside."
            )


def _encoding(head: bytes) -> str:
    """Tell the encoding from the first character: a byte-order mark, or else ASCII."""
    for encoding in _WIDE_ENCODINGS:
        first = codecs.decode(head[:4], encoding, "replace")[:1]
        if first == "\ufeff" or "\x00" < first < "\x7f":
            return encoding
    return "utf-8"
