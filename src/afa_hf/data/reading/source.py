"""The bytes of a file or of standard input, unpacked."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO

from afa_hf.data.reading import file_limits
from afa_hf.errors import InputError

ZIP_MAGIC = b"PK\x03\x04"
_CHUNK_BYTES = 2**24
_DOCUMENTS = {"word/": "Word document", "ppt/": "PowerPoint presentation"}


def read_bytes(source: str | Path | bytes) -> bytes:
    """Read `source`, and undo any compression. Formats are told by their first bytes, as names can lie."""
    if isinstance(source, bytes):
        data = source
    elif str(source) == "-":
        data = _read_up_to(sys.stdin.buffer, file_limits.MAX_BYTES)
    else:
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"There is no file {source}. Check the name and the current folder.")
        if path.is_dir():
            raise IsADirectoryError(f"{source} is a folder. Name a file in it.")
        file_limits.check_bytes(path.stat().st_size, file_limits.MAX_BYTES)
        with path.open("rb") as file:
            data = _read_up_to(file, file_limits.MAX_BYTES)
    try:
        return _unpack(data)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"The file cannot be unpacked ({error}). Fetch it again, or unpack it first.") from error


def _unpack(data: bytes) -> bytes:
    limit = file_limits.unpacked_limit(len(data))
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if data.startswith(magic):
            return _read_up_to(module.open(io.BytesIO(data)), limit)
    if not data.startswith(ZIP_MAGIC):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    is_workbook = any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
    if is_workbook:
        file_limits.check_bytes(
            sum(member.file_size for member in archive.infolist()), min(limit, file_limits.MAX_OBJECT_BYTES)
        )
        return data
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    for folder, kind in _DOCUMENTS.items():
        if "[Content_Types].xml" in names and any(name.startswith(folder) for name in names):
            raise InputError(f"This is a {kind}. Copy its table into a spreadsheet, and save that as xlsx or CSV.")
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files. Unpack it and name one, or save it as xlsx or CSV.")
    return _read_up_to(archive.open(names[0]), limit)


def _read_up_to(stream: IO[bytes], limit: int) -> bytes:
    contents = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        file_limits.check_bytes(contents.tell() + len(chunk), limit)
        contents.write(chunk)
    return contents.getvalue()
