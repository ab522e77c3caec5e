"""One name for each series that a file describes by several labels."""

from collections.abc import Hashable

import pandas as pd

from afa_hf.data.reading.cells import NUMBER, mostly
from afa_hf.data.text import TEXT

SERIES = "series"


def name_series(labels: pd.DataFrame) -> tuple[pd.api.extensions.ExtensionArray, list[Hashable]]:
    """A distinct name such as "north/pump" for each row, from as few of its labels as it takes, and those labels."""
    text = labels.astype(TEXT).fillna("").reset_index(drop=True)
    names = pd.Series("", text.index, TEXT)
    used: list[Hashable] = []
    is_number = {name: mostly(labels[name], NUMBER) for name in text}
    for name in sorted(text, key=lambda name: (is_number[name], not text[name].is_unique)):
        longer = _joined(names, text[name])
        if longer[longer != ""].nunique() > names[names != ""].nunique():
            names = longer
            used.append(name)
    numbers = (names.groupby(names).cumcount() + 1).astype(TEXT)
    return names.mask(names.duplicated(keep=False) | (names == ""), _joined(names, numbers)).array, used


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    return (first + "/" + second).where((first != "") & (second != ""), first + second)
