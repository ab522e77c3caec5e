"""Tell the user which covariates helped, and by how much."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import first_few, note, warn
from afa_hf.transforms.covariates.effects import MIN_PAIRS, EffectModel


class Finding(NamedTuple):
    label: str  # of the target
    gain: float  # the share of the error that the covariates remove together; 0 if they are not used
    own_gains: dict[str, float]  # the share that each removes beyond the others
    is_too_short: bool
    uses_past_covariates: bool
    far_off: Sequence[str]  # the covariates that were left out, because their future is unlike their past

    @classmethod
    def of(cls, label: str, fitted: EffectModel, far_off: Sequence[str]) -> "Finding":
        names, regression = [covariate.name for covariate in fitted.covariates], fitted.regression
        gains = [0.0] * len(names) if regression is None else regression.own_gains.tolist()
        uses_past = any(gain and not each.is_known_ahead for gain, each in zip(gains, fitted.covariates, strict=True))
        own_gains = dict(zip(names, gains, strict=True))
        return cls(label, regression.gain if regression else 0.0, own_gains, fitted.is_too_short, uses_past, far_off)


def report_findings(findings: Sequence[Finding]) -> None:
    """One note for all the forecasts, with the median gains of those in which the covariates are used."""
    if short := [finding.label for finding in findings if finding.is_too_short]:
        warn(
            f"Learning an effect takes over {MIN_PAIRS} readings beside the covariates, so they are not used for "
            f"{first_few([*dict.fromkeys(short)])}. Give a longer history."
        )
    if far_off := [f"{name!r} for {finding.label}" for finding in findings for name in finding.far_off]:
        warn(
            "A covariate goes far outside its past range, where its effect is unknown, so the forecast does without "
            f"it: {first_few([*dict.fromkeys(far_off)])}. Check its future values."
        )
    helped = [finding for finding in findings if finding.gain]
    if not helped:
        if any(not (finding.is_too_short or finding.far_off) for finding in findings):
            note("The covariates did not help on the history, so the forecast does without them.")
        return

    own_gains = defaultdict(list)
    for finding in helped:
        for name, gain in finding.own_gains.items():
            own_gains[name].append(gain)
    typical = sorted(((float(np.median(gains)), name) for name, gains in own_gains.items()), reverse=True)
    useful, useless = (
        [f"{name!r} {gain:.1%}" for gain, name in typical if gain],
        [repr(name) for gain, name in typical if not gain],
    )
    subject = helped[0].label if len(findings) == 1 else f"{len(helped):,} of {len(findings):,} forecasts, typically"
    note(
        f"On held-out stretches of the history, covariates lowered the error of {subject} by "
        f"{np.median([finding.gain for finding in helped]):.0%}."
        + (
            f" How much each lowers the RMSE, beyond the others: {first_few(useful, 8)}."
            if len(typical) > 1 and useful
            else ""
        )
        + (f" No help: {first_few(useless, 8)}." if useless else "")
    )
    if any(finding.uses_past_covariates for finding in helped):
        note(
            "That gain assumes known values. A past covariate helps a forecast only as far as it leads the target, "
            "which `afa evaluate` shows."
        )
