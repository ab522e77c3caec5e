import logging

import pytest

from afa_hf.data.reading import read_table


@pytest.fixture
def read(tmp_path, caplog):
    """Write text or bytes to a file and read it back as a table; `caplog` holds the notes."""
    caplog.set_level(logging.INFO, logger="afa_hf")

    def read(contents, **options):
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_table(path, **options)

    return read
