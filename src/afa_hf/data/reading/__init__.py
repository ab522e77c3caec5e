"""From a file as its owner exported it to a table of times, numbers and text."""

from afa_hf.data.reading.table import read_table
from afa_hf.data.reading.times import parse_times

__all__ = ["parse_times", "read_table"]
