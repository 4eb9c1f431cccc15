"""From a path to bytes, and from bytes to their text encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data import limits
from bayes_iohmm.data.formats.cells import listed, quoted

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x5d\x00\x00": lzma.open,
}
_OTHER_PACKING = {
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x04\x22\x4d\x18": "LZ4",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!\x1a": "RAR",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NAME_THE_ENCODING = "Save it as UTF-8, or name its code page with --encoding when fitting (such as cp1251)."


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Give a file's content as a stream that can be rewound, decompressed whatever the file is called."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one file here.")
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            if not stream.seekable():
                stream = _in_memory(str(path), stream)
            for magic, decompress in _DECOMPRESSORS.items():
                if head(stream, len(magic)) == magic:
                    stream = stack.enter_context(decompress(stream))
            if packing := next(
                (name for magic, name in _OTHER_PACKING.items() if head(stream, 8).startswith(magic)), None
            ):
                raise InputError(
                    f"{path} is packed with {packing}. Unpack it, or use gzip, bzip2, xz or zip."
                )
            if head(stream, 4) == b"PK\x03\x04":
                stream = stack.enter_context(_unzipped(str(path), stream))
            if head(stream, 262)[257:] == b"ustar":
                raise InputError(f"{path} is a tar archive. Unpack it, and give the file or the folder.")
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise damaged(str(path)) from error


def damaged(origin: str) -> InputError:
    return InputError(f"{origin} is cut short or damaged. Copy or export it again.")


def head(stream: IO[bytes], size: int) -> bytes:
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def _in_memory(origin: str, pipe: IO[bytes]) -> IO[bytes]:
    copy = io.BytesIO()
    while block := pipe.read(2**20):
        copy.write(block)
        limits.check_bytes(origin, copy.tell())
    return copy


def _unzipped(origin: str, stream: IO[bytes]) -> IO[bytes]:
    """Give the one file in an archive. A workbook is an archive too, and stays whole."""
    try:
        archive = zipfile.ZipFile(stream)
        limits.check_bytes(origin, sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            return stream
        if len(names) == 1:
            return archive.open(names[0])
    except (RuntimeError, UnicodeError) as error:  # a password, or an unknown compression
        raise InputError(f"Cannot open the archive {origin}. Unpack it first.") from error
    raise InputError(
        f"{origin} is an archive of {listed(names, 5)}. Give one table, or unpack it and give the folder."
    )


class Text(NamedTuple):
    encoding: str
    lines: int
    notes: list[str]


def survey(origin: str, stream: IO[bytes], code_page: str | None) -> Text:
    """Check a text's size and encoding without holding it. `code_page` applies if it is not Unicode."""
    start = head(stream, 4096)
    encoding = marked_encoding(start)
    if not encoding and len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(len(start) / 20, 2):
        raise InputError(f"{origin} is not a table. Give a CSV, xlsx or Parquet file.")
    for candidate in [encoding] if encoding else ["utf-8", code_page or "cp1252"]:
        try:
            lines, sample = _scan(origin, stream, candidate)
        except UnicodeError:
            continue
        if candidate != "cp1252" or code_page:
            return Text(candidate, lines, [])
        if _looks_western(sample):
            note = (
                f"Read {origin} as Windows-1252, which gives {quoted(sample[0])}. If wrong, pass --encoding."
            )
            return Text(candidate, lines, [note])
    raise InputError(f"{origin} is not valid {encoding or code_page or 'UTF-8'} text. {_NAME_THE_ENCODING}")


def marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _scan(origin: str, stream: IO[bytes], encoding: str) -> tuple[int, list[str]]:
    """Give the number of lines, and some of the words that are not ASCII."""
    stream.seek(0)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    lines, size, last = 0, 0, "\n"
    sample: list[str] = []
    while block := stream.read(limits.MAX_LINE_BYTES):
        text = decoder.decode(block)
        breaks = text.count("\n")
        if not breaks and len(block) == limits.MAX_LINE_BYTES:
            raise InputError(f"{origin} has a line of over {len(block):,} bytes. Give a table, a row a line.")
        lines, size, last = lines + breaks, size + len(block), text[-1:] or last
        limits.check_size(origin, lines - 1, 1)
        limits.check_bytes(origin, size)
        if encoding == "cp1252" and not text.isascii() and len(sample) < 1000:
            sample += [word for word in dict.fromkeys(re.split("[\n\t,;]", text)) if not word.isascii()]
    held_back = decoder.decode(b"", final=True)
    return lines + bool(held_back or last != "\n"), sample


def _looks_western(words: list[str]) -> bool:
    """Tell whether words look Western.

    In Windows-1252, other scripts are runs of accents, and stray UTF-8 is pairs.
    """
    text = " ".join(words)
    return not re.search(r"[^\x00-\x7f]{4}", text) and text.encode("cp1252").decode(errors="ignore").isascii()
