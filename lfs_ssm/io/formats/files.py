"""Bytes from disk: size limits, archives and text encodings."""

import bz2
import codecs
import gzip
import importlib
import lzma
import os
import re
import tomllib
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BytesIO
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, Any

from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import limits
from lfs_ssm.survey.problems import NeedsArguments, listing, pasteable, quote

_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_COMPRESSORS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CHUNK = 1 << 22
_SAMPLE = 200_000
_NOT_TEXT = "is not text or a known kind of table. Save it as CSV or as an Excel workbook."


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'{purpose} needs an optional package: pip install "lfs-ssm[{extra}]".') from None


def shown(path: str | os.PathLike[str]) -> str:
    """A file's name as text that can be printed and stored, even if the system holds it in Latin-1."""
    name = os.fspath(path)
    try:
        name.encode()
    except UnicodeEncodeError:
        return re.sub("[\udc80-\udcff]+", _recoded, name)
    return name


def _recoded(escapes: re.Match[str]) -> str:
    raw = escapes[0].encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """A small text file in any usual encoding, without its byte-order mark and with `\\n` line endings."""
    return decode(read_bytes(Path(path), limits.MAX_MODEL_FILE_BYTES), shown(Path(path).name), encoding)[0]


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML file, as `read_text` decodes it."""
    text, name = read_text(path), shown(Path(path).name)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} nests its lists or tables too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        remedy = 'Write one key = value on a line, with text in "quotes" and a point in numbers.'
        if "\\" in line:
            remedy = "Write a Windows path with / or inside 'single quotes'."
        elif re.search("[\u2018\u2019\u201c\u201d]", line):
            remedy = 'Use straight "quotes", not curly ones.'
        raise InputError(f"{name} is not valid TOML: {error}, in {quote(line.strip())}. {remedy}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{shown(path)} is a folder. Give the name of a file.")
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            # A pipe reports no size, so the read is bounded too.
            data = b"" if size > limit else stream.read(size + 1 if size else limit + 1)
    except FileNotFoundError:
        raise InputError(f"{shown(path)} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{shown(path)} cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > limit:
        raise InputError(
            f"{shown(path.name)} is over the limit of {limit // 10**6} MB. Keep only the rows and columns that "
            "you need, or save a table as Parquet."
        )
    return data


def is_workbook_archive(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and bool(
        _WORKBOOK_PARTS & set(zipfile.ZipFile(BytesIO(data)).namelist())
    )


def unpack(data: bytes, name: str, member: str | None) -> tuple[bytes, list[str]]:
    """The content of a compressed file or of an archive's data file, and what was done."""
    steps: list[str] = []
    chosen = False
    try:
        for _ in range(3):
            if packing := _packing(data):
                data = _read_bounded(packing[1](BytesIO(data)), name)
                steps.append(packing[0])
            elif is_workbook_archive(data):
                _check_unpacked(
                    sum(part.file_size for part in zipfile.ZipFile(BytesIO(data)).infolist()), name
                )
                break
            elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                archive = zipfile.ZipFile(BytesIO(data))
                inner = _choose_member(archive.namelist(), name, None if chosen else member)
                _check_unpacked(archive.getinfo(inner).file_size, name)
                data, chosen = _read_bounded(archive.open(inner), name), True
                steps.append(f"{inner} in a zip archive")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Download or save it again.") from None
    if member is not None and not chosen:
        notify(f"{name}: the option member is not used, as this is not a zip archive.")
    return data, steps


def _packing(start: bytes) -> tuple[str, Any] | None:
    return next((value for magic, value in _COMPRESSORS.items() if re.match(magic, start)), None)


@contextmanager
def open_unpacked(path: Path, name: str, member: str | None) -> Iterator[tuple[IO[bytes], bool]]:
    """A file's content as a stream, and whether it is unpacked on the way."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            file, start, size = stream, stream.read(16), path.stat().st_size
            stream.seek(0)
            if packing := _packing(start):
                stream = stack.enter_context(packing[1](file))
            elif start.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                    inner = archive.getinfo(_choose_member(archive.namelist(), name, member))
                    stream, size = stack.enter_context(archive.open(inner)), inner.file_size
                file.seek(0)
            if size > limits.MAX_STREAMED_BYTES:
                raise InputError(
                    f"{name} is over the limit of {limits.MAX_STREAMED_BYTES // 10**6:,} MB. "
                    "Split it into a file for each period."
                )
            yield stream, stream is not file
    except InputError:
        raise
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read ({reason}). Check the file, or download it again.") from None


def _read_bounded(stream: Any, name: str) -> bytes:
    content = BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            _check_unpacked(content.tell() + len(chunk), name)
            content.write(chunk)
    return content.getvalue()


def _check_unpacked(size: int, name: str) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to over the limit of {limits.MAX_UNPACKED_BYTES // 10**6} MB. "
            "Download or keep only the series that you need."
        )


def _choose_member(names: list[str], name: str, member: str | None) -> str:
    files = [n for n in names if not n.endswith("/") and not re.search(r"(^|/)(__MACOSX|\.[^./])", n)]
    if member is not None:
        found = [file for file in files if member in (file, PurePosixPath(file).name)]
    else:
        found = [
            f for f in files if not re.search(r"metadata|read_?me|licen[cs]e|\.(pdf|md)$", f, re.I)
        ] or files
    if len(found) != 1:
        if not files:
            raise InputError(f"{name} holds no files. Download it again.")
        arguments = ["--read", f"member={(found or files)[0]}"]
        raise NeedsArguments(
            f"{name} holds {listing(files)}. Choose one, as in {pasteable(arguments)}.", arguments
        )
    return found[0]


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text with `\\n` line endings, and the name of its encoding."""
    guessed = encoding is None
    encoding = encoding or next((label for mark, label in _MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        if encoding == "Windows-1252" and b"\0" in data:
            raise InputError(f"{name} {_NOT_TEXT}") from None
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise _wrong_encoding(data, name, encoding, row) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        # Fixed-width exports pad their fields with NULs.
        text = re.sub('(?<!\0)\0+(?=[,;\t|"\r\n])', "", text)
    if "\0" in text:
        raise InputError(f"{name} {_NOT_TEXT}")
    if guessed and encoding == "Windows-1252":
        _vet_western(data, text, name)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def unicode_encoding(data: bytes, declared: str | None) -> str | None:
    """The text's encoding if it is UTF-16 or UTF-32, in which a separator is more than one byte."""
    marked = next((label for mark, label in _MARKS if data.startswith(mark)), None)
    encoding = declared or marked or _unmarked_encoding(data[:2000])
    return encoding if codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")) else None


def _unmarked_encoding(data: bytes) -> str:
    start = data[:2000]
    for zeros, others, label in (
        (start[1::2], start[::2], "UTF-16-LE"),
        (start[::2], start[1::2], "UTF-16-BE"),
    ):
        if zeros.count(0) > len(zeros) / 3 and others.count(0) < len(others) / 10:
            return label
    if data.isascii():
        return "UTF-8"
    text = data.decode("utf-8", errors="replace")
    faults = text.count("\ufffd") - data.count("\ufffd".encode())
    # Accents that are mostly good UTF-8 mean a damaged or pasted-together file, not a code page.
    return "UTF-8" if len(data) - len(text) >= faults else "Windows-1252"


def _wrong_encoding(data: bytes, name: str, encoding: str, row: int) -> InputError:
    from charset_normalizer import from_bytes

    guess = from_bytes(data[:_SAMPLE]).best() if encoding == "Windows-1252" else None
    tried = "UTF-8 or Windows-1252" if encoding == "Windows-1252" else encoding
    return InputError(
        f"{name}, row {row}: the text is not {tried}. Save the file as UTF-8, or name its encoding, "
        f"perhaps with --read encoding={guess.encoding if guess else 'latin-1'}."
    )


def _vet_western(data: bytes, text: str, name: str) -> None:
    """A code page is not marked in the file, so show the user a word that depends on the guess."""
    if foreign := re.search(r"[^\x00-\x7f\xa0\u2013\u2014\u2026]{4}|\u0192.\u0192", text[:_SAMPLE]):
        raise _wrong_encoding(data, name, "Windows-1252", text.count("\n", 0, foreign.start()) + 1)
    if accent := re.search("[\xc0-\u017e]", text):
        around = re.findall(r"\w+", text[max(accent.start() - 20, 0) : accent.end() + 20])
        word = next((word for word in around if not word.isascii()), accent[0])
        notify(
            f"{name} is not UTF-8, so it is read as Windows-1252. If {quote(word)} is misspelt, name the "
            "encoding, as in --read encoding=cp1250."
        )
