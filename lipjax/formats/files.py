"""Bytes in and out: reading within limits, decoding text, and writing atomically."""

import codecs
import os
import re
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

from lipjax.errors import LipjaxError, warn
from lipjax.formats import size_limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class WriteError(LipjaxError):
    """The disk is full or cannot be written."""

    exit_code = 1


def read_bytes(path: Path) -> bytes:
    try:
        size_limits.check("bytes", path.stat().st_size, size_limits.MAX_FILE_BYTES)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(size_limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise LipjaxError(f"cannot be read: {error.strerror}") from None
    size_limits.check("bytes", len(data), size_limits.MAX_FILE_BYTES)
    if not data:
        raise LipjaxError("the file is empty")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decoded by its byte-order mark, else `encoding`, else as UTF-8, UTF-16 or Windows-1252."""
    return _decoded(read_bytes(path), path, encoding)


def as_utf8(data: bytes, path: Path, encoding: str | None = None) -> bytes:
    """A file's text as UTF-8. A large one that is UTF-8 already is never held a second time."""
    may_be_utf8 = encoding is None and b"\0" not in data[:200] and not data.startswith(_ARCHIVES)
    if may_be_utf8 and _is_utf8(data):
        while data.startswith(codecs.BOM_UTF8):
            data = data[len(codecs.BOM_UTF8) :]
        return data.rstrip(b"\x1a\x00")
    return _decoded(data, path, encoding).encode("utf-8", "replace")


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for at in range(0, len(data), 2**20):
            decoder.decode(data[at : at + 2**20])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _decoded(data: bytes, path: Path, encoding: str | None) -> str:
    if data.startswith(_ARCHIVES):
        raise LipjaxError("this is a workbook or an archive, not text. Save it as .xlsx or .csv")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise LipjaxError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
            raise LipjaxError(
                f"line {line}: this is not {encoding or 'UTF-8 or Windows-1252'} text. "
                f"Save it as UTF-8. A model or a table can also be read with --encoding"
            ) from None
        warn(
            f"{path}, line {line}: not UTF-8, so it was read as Windows-1252. If labels look "
            f"wrong, save it as UTF-8, or read a model or a table with, say, --encoding cp1250"
        )
        text = data.decode("cp1252")
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def write_bytes(path: Path, data: bytes) -> None:
    """Readers see the old file or the whole new one, whatever interrupts this.

    A symbolic link is written through, and a file that exists keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            old = target.stat()
        except FileNotFoundError:
            old = None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(target, data, old)
        else:  # a pipe or a device must stay what it is
            target.write_bytes(data)
    except OSError as error:
        raise WriteError(
            f"cannot write {path}: {error.strerror}. What was stored earlier is unharmed"
        ) from None


def _replace(target: Path, data: bytes, old: os.stat_result | None) -> None:
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
    try:
        # The mode is set at creation, so that a private file's data is never open to others.
        with open(scratch, "xb", opener=partial(os.open, mode=mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with suppress(OSError, AttributeError):  # not every system has groups
                os.chown(scratch, -1, old.st_gid)
            with suppress(OSError):  # restores the bits that the umask took, where modes exist
                scratch.chmod(mode)
        scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def safe_name(text: str) -> str:
    """A user's text as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:40] or "model"
