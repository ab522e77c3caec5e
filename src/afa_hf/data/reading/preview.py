"""What a file offers to choose from, even if its times or numbers cannot be read yet."""

import io
import zipfile

import pandas as pd
from python_calamine import CalamineWorkbook

from afa_hf.data.reading.cells import as_text
from afa_hf.data.reading.json_tables import is_json, part_names
from afa_hf.data.reading.source import ZIP_MAGIC
from afa_hf.data.reading.table import read_cells
from afa_hf.data.reading.workbook import XLS_MAGIC, check_extents


def unparsed_table(data: bytes, *, encoding: str | None = None, sheet: str | None = None) -> pd.DataFrame:
    """The cells as they are written, under the names that `read_table` takes. `data` is from `read_bytes`."""
    return as_text(read_cells(data, encoding, sheet).table)


def sheet_names(data: bytes) -> list[str]:
    """A workbook's sheets or the parts of JSON. Empty for a file that does not open, since reading it says why."""
    try:
        if not data.startswith((ZIP_MAGIC, XLS_MAGIC)):
            return part_names(data) if is_json(data) else []
        if data.startswith(ZIP_MAGIC):
            check_extents(zipfile.ZipFile(io.BytesIO(data)))
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            return book.sheet_names
    except BaseException as error:  # calamine's panics are no `Exception`
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        return []
