"""A covariate as the regression reads it: numbers, flags or a country's holidays. Shapes: T readings, K columns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from afa_hf.data.series import Series

# Rarer categories count as none of these.
MAX_CATEGORIES = 12


@dataclass(frozen=True, eq=False)
class Covariate:
    """Flags are 0 or 1 and hold until the next reading. Of holidays, the first column is any, and each other one."""

    name: str
    kind: Literal["number", "flags", "holidays"]
    instants: np.ndarray  # (T,) sorted
    values: np.ndarray  # (T, K), none missing
    is_known_ahead: bool = True


def make_covariate(series: Series) -> Covariate:
    name, instants, values, is_coded = series.name, series.instants, series.values, series.is_categorical
    is_known_ahead = series.role == "known ahead"
    present = ~np.isnan(values)
    given = values[present]
    if len(given) and given.min() == given.max() and (is_coded or given[0] != 0) and present.mean() < 0.5:
        # A column such as "promotion" is often left empty where it does not apply.
        return Covariate(name, "flags", instants, present[:, None].astype(float), is_known_ahead)
    if is_coded:
        codes, counts = np.unique(given, return_counts=True)
        # The commonest category is the one that the others differ from.
        flags = given[:, None] == codes[np.argsort(-counts, kind="stable")[1 : MAX_CATEGORIES + 1]]
        return Covariate(name, "flags", instants[present], flags.astype(float), is_known_ahead)
    is_switch = bool(((given == 0) | (given == 1)).all())
    return Covariate(name, "flags" if is_switch else "number", instants[present], given[:, None], is_known_ahead)
