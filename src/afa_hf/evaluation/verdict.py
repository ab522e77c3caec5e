"""A backtest in a sentence: how the model's error compares with the best naive rule's, and how sure that is."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from afa_hf.data.time.clocks import as_numbers
from afa_hf.evaluation.cases import DRIFT, MODEL, NAIVE, RULES, SEASONAL
from afa_hf.evaluation.results import Backtest

CONFIDENCE = 0.9
MIN_CLUSTERS = 3
_RULE_NAMES = {NAIVE: "the last value", SEASONAL: "the last season", DRIFT: "the last season plus the recent trend"}


@dataclass(frozen=True)
class Verdict:
    """`ratio` is the model's mean absolute error over the `rule`'s."""

    rule: str
    ratio: float
    interval: tuple[float, float] | None  # of the ratio, if there are enough separate forecasts
    is_over_time: bool  # the interval comes from several stretches of time, and not only from several series

    def __str__(self) -> str:
        if self.ratio == math.inf:
            return f"A naive rule, {self.rule}, made no error at all, and the model did."
        found = f"The model's error was {_change(self.ratio)}"
        rival = f"{'as' if _change(self.ratio) == 'the same' else 'than'} that of the best naive rule, {self.rule}"
        if self.interval is None:
            return f"{found} {rival}, but there are too few separate forecasts to say how much of that is luck."
        low, high = self.interval
        span = f"{CONFIDENCE:.0%} interval" + " over the series, for these dates only" * (not self.is_over_time)
        meaning = "the model is better" if high < 1 else "the rule is better" if low > 1 else "the gap may be luck"
        return f"{found} ({span}: {_change(low)} to {_change(high)}) {rival}, so {meaning}."


def judge(backtest: Backtest, rows: np.ndarray) -> Verdict:
    """For some `rows` of the backtest's readings, such as one target's."""
    readings = backtest.readings.iloc[rows]
    errors = absolute_errors(backtest, rows)
    best = min((rule for rule in RULES if rule in errors), key=lambda rule: errors[rule].sum())
    name, own, other = rule_name(best, backtest.seasons(rows)), errors[MODEL], errors[best]
    if not own.any() or not other.any():
        return Verdict(name, math.inf if own.any() else float(not other.any()), None, False)
    ratio, stretches = own.sum() / other.sum(), _stretches(backtest, readings["case"].to_numpy())
    # The delta method for the ratio's logarithm. Errors within a cluster may be correlated in any way.
    influence = own / own.sum() - other / other.sum()
    for clusters in (stretches, readings["series"].to_numpy()):
        sums = np.bincount(np.unique(clusters, return_inverse=True)[1], influence)
        if (count := len(sums)) >= MIN_CLUSTERS:
            margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * math.sqrt(count / (count - 1) * np.sum(sums**2))
            return Verdict(name, ratio, (ratio / math.exp(margin), ratio * math.exp(margin)), clusters is stretches)
    return Verdict(name, ratio, None, False)


def absolute_errors(backtest: Backtest, rows: np.ndarray) -> dict[str, np.ndarray]:
    observed = backtest.readings["observed"].to_numpy()[rows]
    return {method: np.abs(own.point[rows] - observed) for method, own in backtest.predictions.items()}


def rule_name(rule: str, seasons: str) -> str:
    if rule == NAIVE or seasons == "none":
        return _RULE_NAMES[rule].replace("season", "value")
    return f"{_RULE_NAMES[rule]} ({seasons})"


def _stretches(backtest: Backtest, numbers: np.ndarray) -> np.ndarray:
    """Number the cases by stretches of time a horizon long, since those that overlap share their luck."""
    unique, positions = np.unique(numbers, return_inverse=True)
    cases = [backtest.cases[number] for number in unique]
    origins, ends = as_numbers(np.array([(case.origin[0], case.asked[-1]) for case in cases])).T
    horizon, starts = np.median(ends - origins), [origins.min()]
    for origin in np.unique(origins):
        if origin >= starts[-1] + horizon:
            starts.append(origin)
    return np.take(np.searchsorted(starts, origins, side="right"), positions)


def _change(ratio: float) -> str:
    percent = round(100 * (ratio - 1))
    return f"{abs(percent):,}% {'higher' if percent > 0 else 'lower'}" if percent else "the same"
