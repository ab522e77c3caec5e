"""Judge codes for missing, such as -999, in a table without ids, of whose columns each partition sees only a part."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.notes import Message, collect_notes
from afa_hf.data.reading.missing import Codes, kept_numbers, warn_about_codes
from afa_hf.data.reading.sentinels import Suspect, Tally, find_suspects


class Evidence(NamedTuple):
    """From one partition."""

    tallies: dict[str, Tally]
    kept: dict[str, list[float]]  # the numbers that the user has named as true readings
    messages: list[Message]

    @classmethod
    def of(cls, part: pd.DataFrame, names: Sequence[str], keep_values: Codes, messages: list[Message]) -> "Evidence":
        columns = {name: part[name].to_numpy(np.float64, na_value=np.nan) for name in names}
        kept = {str(name): codes for name, codes in kept_numbers(part, keep_values).items() if codes}
        return cls({name: Tally.of(values, is_part=True) for name, values in columns.items()}, kept, messages)


class Verdict(NamedTuple):
    sentinels: list[Suspect]
    kept: dict[str, list[float]]
    messages: list[Message]  # with those from reading the partitions

    def apply(self, group: pd.DataFrame) -> pd.DataFrame:
        """The group without the sentinels."""
        for suspect in self.sentinels:
            if suspect.column in group:
                values = group[suspect.column].to_numpy(np.float64, na_value=np.nan)
                group[suspect.column] = np.where(values == suspect.value, np.nan, values)
        return group


def judge_codes(evidence: Sequence[Evidence], together: Sequence[Sequence[str]]) -> Verdict:
    """A sentinel in one column counts against the codes in the columns that are listed `together` with it."""
    kept = {name: codes for each in evidence for name, codes in each.kept.items()}
    suspects = []
    for names in together:
        tallies: dict[Hashable, Tally] = {
            name: reduce(Tally.join, (each.tallies[name] for each in evidence)) for name in names
        }
        suspects += find_suspects(tallies, {name: kept.get(str(name), []) for name in names})
    sentinels = [suspect for suspect in suspects if suspect.is_sentinel]
    with collect_notes() as messages:
        warn_about_codes(sentinels, [suspect for suspect in suspects if not suspect.is_sentinel], in_python=True)
    return Verdict(sentinels, kept, [message for each in evidence for message in each.messages] + messages)
