"""Correct a filter's two-sided estimates by what relatives and covariates say. Shapes: T rows, M of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.outliers import NOISE_READINGS
from afa_hf.data.results import BAND, EXPECTED, IS_OUTLIER, Estimate
from afa_hf.data.series import Series
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.covariates.encoding import Covariate, make_covariate
from afa_hf.transforms.related.findings import MIN_SHARE, Finding, report_helpers
from afa_hf.transforms.related.inference import MIN_GAIN, Inference, infer
from afa_hf.transforms.related.relatives import Relative, find_relatives, with_delays
from afa_hf.transforms.related.spikes import are_shared

# In mean absolute errors of the readings nearby: how far an outlier lies from what its relatives lead one to expect.
OUTLYING_ERRORS = 7.0


def error_scores(levels: Sequence[float]) -> np.ndarray:
    """The quantiles of an error whose 80% band reaches to 1. Real errors have about the logistic's tails."""
    return np.log(np.divide(levels, np.subtract(1, levels))) / np.log(9)


@dataclass
class Filling(Transform[Estimate]):
    """The causal estimates stay the series' own, since the regression has learned from later readings too."""

    series: Series
    relatives: Sequence[Relative]
    covariates: Sequence[Covariate]
    band: float | None

    @classmethod
    def fit(cls, request: Request, context: Context) -> "Filling | None":
        series, family = request.series, request.group.family
        covariates = [one for one in map(make_covariate, request.group.covariates) if one.values.size]
        relatives = [] if family is None or context.reads_together else find_relatives(family, series, as_rates=False)
        relatives += with_delays(relatives, series, may_lag=True)
        return cls(series, relatives, covariates, context.band) if relatives or covariates else None

    def apply(self, request: Request) -> Request:
        return request

    def invert(self, answer: Estimate) -> Estimate:
        series, columns = self.series, {name: x.copy() for name, x in answer.columns.items()}
        is_empty, suspects = np.isnan(series.values), np.flatnonzero(columns[IS_OUTLIER])
        real = suspects[are_shared(series, suspects, [one for one in self.relatives if not one.delay])]
        columns[IS_OUTLIER][real] = False
        # The reach of 80% of the readings around the signal, which the columns do not hold.
        noise = np.quantile(np.abs(series.values - columns["smoothed"])[~is_empty], 0.8)
        trusted, parts = series.without(columns[IS_OUTLIER]), []
        for part in infer(trusted, np.arange(len(is_empty)), self.relatives, self.covariates):
            if len((gaps := part.take(is_empty[part.rows])).rows):
                self._fill(columns, gaps, noise)
                parts.append(gaps)
            if self._check(columns, readings := part.take(~is_empty[part.rows])):
                parts.append(readings)
        columns[IS_OUTLIER][real] = False
        _move(columns, real, series.values[real] - columns["smoothed"][real])
        if parts or self.covariates or is_empty.any():
            in_gaps = [part for part in parts if is_empty[part.rows[0]]]
            self.finding = Finding.of(series.label, in_gaps or parts)
        return replace(answer, columns=columns)

    @classmethod
    def report(cls, findings: Sequence[Finding]) -> None:
        report_helpers(findings, "On held-out stretches of the readings, related series or covariates")

    def _fill(self, columns: dict[str, np.ndarray], found: Inference, noise: float) -> None:
        rows, smoothed = found.rows, columns["smoothed"][found.rows]
        own_reach = np.hypot(1.28 * columns["smoothed_std"][rows], noise)
        shift, reach, weight = found.combined(smoothed, own_reach)
        columns["smoothed_std"][rows] *= np.minimum(1, reach / (own_reach + 1e-300))
        columns[EXPECTED][rows] += shift + (1 - weight) * (smoothed - columns[EXPECTED][rows])
        columns["smoothed"][rows] += shift
        if self.band:
            added = np.sqrt(1 - weight) * found.reach * error_scores([(1 + self.band) / 2])
            for name, side in zip(BAND, (-1, 1), strict=True):
                columns[name][rows] = (
                    smoothed + shift + side * np.hypot(weight * (columns[name][rows] - smoothed), added)
                )

    def _check(self, columns: dict[str, np.ndarray], found: Inference) -> bool:
        """At readings, the filter's own `expected` can be put to the same test. Returns whether it was beaten."""
        rows, values = found.rows, self.series.values[found.rows]
        own, is_usual = values - columns[EXPECTED][rows], ~columns[IS_OUTLIER][rows]
        if is_usual.sum() < NOISE_READINGS[0]:
            return False
        shift = found.alone + found.effects.sum(axis=0) - columns[EXPECTED][rows]
        shift *= min(np.linspace(0, 1, 6), key=lambda share: np.abs(own - share * shift)[is_usual].sum())
        errors = np.abs(own - shift)
        if errors[is_usual].sum() >= (1 - 2 * MIN_GAIN) * np.abs(own[is_usual]).sum():
            return False

        width = NOISE_READINGS[0]
        nearby = (np.convolve(errors * is_usual, np.ones(width), "same") - errors * is_usual) / (width - 1)
        is_far = errors > OUTLYING_ERRORS * np.maximum(nearby, errors[is_usual].mean())
        # A spike also misleads the estimates beside it, and those of its relatives.
        is_peak = errors > 1.3 * np.maximum(np.append(errors[1:], 0), np.append(0, errors[:-1]))
        is_alone = np.minimum(np.abs(own), _nearest_opinion(found, values)) > errors / 2
        is_outlier = np.where(is_usual, is_far & is_peak & is_alone, errors > np.abs(own) / 3)
        # The filter has left this share of a surprise out of the signal. The sources' part of it belongs back in.
        left_out = values - columns["smoothed"][rows]
        share = np.clip(left_out[is_usual] @ own[is_usual] / (own[is_usual] @ own[is_usual] + 1e-300), 0, 1)
        moved = np.where(is_usual, share * shift, left_out - share * (own - shift))
        _move(columns, rows, np.where(is_outlier, left_out - (own - shift), moved))
        columns[EXPECTED][rows] += shift
        columns[IS_OUTLIER][rows] = is_outlier
        return True


def _nearest_opinion(found: Inference, values: np.ndarray) -> np.ndarray:
    """(M,) how far `values` lie from the nearest of the estimates that each main source would give by itself."""
    total = found.effects.sum(axis=0)
    shares = found.effects @ total / (total @ total + 1e-300)
    opinions = found.alone + found.effects[shares > MIN_SHARE] / shares[shares > MIN_SHARE, None]
    return np.abs(opinions - values).min(axis=0, initial=np.inf)


def _move(columns: dict[str, np.ndarray], rows: np.ndarray, shift: np.ndarray) -> None:
    for name in {"smoothed", *BAND} & set(columns):
        columns[name][rows] += shift
