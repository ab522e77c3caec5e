"""Tell the user which series helped which."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import first_few, note
from afa_hf.transforms.related.inference import Inference

MIN_SHARE = 0.1  # of the largest helper's effect, for another to be named


class Finding(NamedTuple):
    label: str  # of the target
    helpers: Sequence[str]  # the largest effect first. None if nothing helped
    gain: float = 0.0  # the share of the held-out error that they remove

    @classmethod
    def of(cls, label: str, parts: Sequence[Inference]) -> "Finding":
        sizes: dict[str, float] = defaultdict(float)
        for part in parts:
            for name, size in zip(part.names, np.abs(part.effects).sum(axis=1), strict=True):
                sizes[name] += size
        gain = np.average([part.gain for part in parts], weights=[len(part.rows) for part in parts]) if parts else 0
        return cls(label, main_helpers(sizes), float(gain))


def main_helpers(sizes: dict[str, float]) -> list[str]:
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    return [name for name in ranked if sizes[name] >= MIN_SHARE * sizes[ranked[0]]]


def report_helpers(findings: Sequence[Finding], opening: str) -> None:
    """A backtest has many findings for one series, of which the commonest helpers and the median gain are told."""
    by_label = defaultdict(list)
    for finding in findings:
        if finding.helpers:
            by_label[finding.label].append(finding)
    told = []
    for label, own in by_label.items():
        helpers = Counter(name for one in own for name in one.helpers).most_common()
        names = first_few([repr(name) for name, _ in helpers], 4)
        told.append(f"{label} by {np.median([one.gain for one in own]):.0%}, with {names}")
    if told:
        more = f"; and that of {len(told) - 5:,} more" if len(told) > 5 else ""
        note(f"{opening} lowered the error of {'; of '.join(told[:5])}{more}.")
    else:
        note("Other series did not help on the history, so each stands alone.")
