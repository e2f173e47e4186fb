"""Files that are not plain text, known by their first bytes: unpacked, read, or refused by name."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib

import pandas as pd

from lipjax.errors import LipjaxError, listing, require
from lipjax.formats import size_limits

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")

_ZIP, _PARQUET = b"PK\x03\x04", re.compile(rb"PAR1[\x00-\x1f]")
_STATA = re.compile(rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00")
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one that has a password",
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS data set",
    rb"HEADER RECORD\*{7}LIB": "a SAS transport file",
    rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file",
    rb"ORC[\x00-\x08\x0a-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"(?s).{8}DUCK[\x00-\xff]\x00": "a DuckDB database",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "an Access database",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
}
# Zip archives that are a format of their own, by the name of one of their members.
_PACKAGES = {
    r"xl/.*": "a workbook whose name does not end in .xlsx",
    r"content\.xml": "an OpenDocument file",
    r"word/.*": "a Word document",
    r"Index/.*\.iwa": "an Apple Numbers file",
    r".*\.npy": "a NumPy archive",
}
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")  # which no table in a code page holds
_START = 1024  # bytes that are looked at


def unpacked(data: bytes) -> bytes:
    """What gzip, bzip2, xz or a zip archive of one file holds. Other data stays as it is."""
    try:
        if data.startswith(_ZIP):
            return _only_member(zipfile.ZipFile(io.BytesIO(data)))
        for mark, opener in _STREAMS.items():
            if re.match(mark, data):
                with opener(io.BytesIO(data)) as stream:  # type: ignore[operator]
                    data = stream.read(size_limits.MAX_EXPANDED_BYTES + 1)
                what = "bytes or more after decompression"
                size_limits.check(what, len(data), size_limits.MAX_EXPANDED_BYTES)
                break
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise LipjaxError(f"this is a compressed file that cannot be unpacked ({why})") from None
    return data


def _only_member(archive: zipfile.ZipFile) -> bytes:
    size_limits.check_archive(archive)
    names = [name for name in archive.namelist() if not re.match(r"__MACOSX/|.*/$", name)]
    for pattern, kind in _PACKAGES.items():
        if any(re.fullmatch(pattern, name) for name in names):
            raise _refusal(kind)
    if len(names) != 1:
        raise LipjaxError(f"this zip archive holds {len(names)} files, not one: {listing(names)}")
    return archive.read(names[0])


def frame(data: bytes) -> pd.DataFrame | None:
    """The table in a Parquet or Stata file. None for text, and an error for anything else."""
    start = data[:_START]
    if _PARQUET.match(start):
        return _parquet(data)
    if _STATA.match(start):
        return _stata(data)
    for mark, kind in _OTHERS.items():
        if re.match(mark, start):
            raise _refusal(kind)
    # UTF-16 has control bytes too, but it has a mark, or a zero in about every other byte.
    may_be_wide = start.startswith((b"\xff\xfe", b"\xfe\xff")) or start.count(0) > len(start) // 8
    if not may_be_wide and len(_CONTROLS.findall(start)) > 8:
        raise _refusal("a binary file of an unknown kind")
    return None


def _refusal(kind: str) -> LipjaxError:
    return LipjaxError(f"this is {kind}. Save the table as .csv, .xlsx, .parquet or .dta")


def _parquet(data: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        cells = file.metadata.num_rows * file.metadata.num_columns
        size_limits.check("cells", cells, size_limits.MAX_ENTRIES)
        # Without this, a gap would turn whole numbers into floats, which round long ids.
        return file.read().to_pandas(integer_object_nulls=True)
    except LipjaxError:
        raise
    except Exception as error:  # pyarrow raises whatever its parsers do
        raise LipjaxError(f"not a readable Parquet file ({error})") from None


def _stata(data: bytes) -> pd.DataFrame:
    """Values that have labels are read as those, and all of Stata's missing values as empty."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_stata(io.BytesIO(data))
    except Exception as error:  # as above
        raise LipjaxError(f"not a readable Stata file ({str(error).strip()})") from None
