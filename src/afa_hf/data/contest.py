"""How a guess about a series earns its place.

A rule or a name only proposes. The score of a proposal is the log of its prior odds against the plain reading, plus
the log of the probability with which it predicts the series' own history. The highest score wins.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# If the runner-up has more than this chance, the call is close.
CLOSE_CALL = 0.05
# In readings. A longer history forgets more slowly, so that its oldest part keeps a sixteenth of the weight.
MIN_HALF_LIFE = 250


class Verdict(NamedTuple):
    winner: str
    lead: float  # over the runner-up, as the log of the odds
    runner_up: str | None

    @property
    def doubt(self) -> float:
        """The chance that the runner-up is right."""
        return 1 / (1 + math.exp(min(self.lead, 50)))

    @property
    def is_close(self) -> bool:
        return self.doubt > CLOSE_CALL

    def describe(self) -> str:
        odds = "over 1,000" if self.lead > math.log(1000) else f"{math.exp(self.lead):.3g}"
        return f"its history gives odds of {odds} to 1 for {self.winner} against {self.runner_up}"


def compete(scores: Mapping[str, float]) -> Verdict:
    """The plain reading comes first, and wins a tie."""
    winner, *others = sorted(scores, key=lambda name: -scores[name])
    return Verdict(winner, scores[winner] - scores[others[0]], others[0]) if others else Verdict(winner, math.inf, None)


def recency(count: int) -> np.ndarray:
    """The weights (count,) of successive readings in a score. The latest is 1."""
    return np.exp2(np.arange(1 - count, 1) / max(MIN_HALF_LIFE, count / 4))


def event_score(events: float, others: float, chance: float, strength: float = math.inf) -> float:
    """The score of predicting, one by one, which trials are events.

    It starts from `chance`, and learns the true one as if it had already seen `strength` trials.
    """
    if strength == math.inf:
        return events * math.log(chance) + others * math.log1p(-chance)

    def log_beta(first: float, second: float) -> float:
        return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)

    seen, unseen = chance * strength, (1 - chance) * strength
    return log_beta(seen + events, unseen + others) - log_beta(seen, unseen)


def size_scores(sizes: np.ndarray, median: float | np.ndarray) -> np.ndarray:
    """The log density of errors of these `sizes`, with so heavy a tail (Lomax's) that no one of them decides."""
    return np.log(median) - 2 * np.log(median + sizes)
