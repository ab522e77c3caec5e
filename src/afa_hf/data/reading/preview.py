"""What a file offers to choose from, even if its times or numbers cannot be read yet."""

import io
import zipfile

import pandas as pd
from python_calamine import CalamineWorkbook

from afa_hf.data.reading.cells import with_plain_text
from afa_hf.data.reading.source import ZIP_MAGIC
from afa_hf.data.reading.table import read_cells
from afa_hf.data.reading.time_columns import unfold_month_grid
from afa_hf.data.reading.workbook import XLS_MAGIC, check_extents


def unparsed_table(data: bytes, *, encoding: str | None = None, sheet: str | None = None) -> pd.DataFrame:
    """The cells as they are written, under the names that `read_table` takes. `data` is from `read_bytes`."""
    table = read_cells(data, encoding, sheet).table
    if table.empty:
        return table
    return unfold_month_grid(pd.DataFrame({name: with_plain_text(cells) for name, cells in table.items()}, copy=False))


def sheet_names(data: bytes) -> list[str]:
    """Empty unless `data` is a workbook that opens. Reading it says what is wrong with one that does not."""
    if not data.startswith((ZIP_MAGIC, XLS_MAGIC)):
        return []
    try:
        if data.startswith(ZIP_MAGIC):
            check_extents(zipfile.ZipFile(io.BytesIO(data)))
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            return book.sheet_names
    except BaseException as error:  # calamine's panics are no `Exception`
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        return []
