import numpy as np
import pytest
from scipy.stats import lomax

from afa_hf.data.contest import compete, event_score, size_scores


def test_the_score_of_events_is_that_of_predicting_them_one_by_one():
    seen, trials, score = 0.1 * 20, 20, 0.0
    events = np.random.default_rng(0).random(60) < 0.3
    for is_event in events:
        score += np.log(seen / trials if is_event else 1 - seen / trials)
        seen, trials = seen + is_event, trials + 1
    assert event_score(events.sum(), (~events).sum(), 0.1, 20) == pytest.approx(score)


def test_sizes_are_scored_by_a_density():
    sizes = np.array([0, 0.5, 40])
    np.testing.assert_allclose(size_scores(sizes, 2.0), lomax.logpdf(sizes, 1, scale=2))


def test_a_verdict_knows_how_close_it_was():
    verdict = compete({"plain": 0.0, "far behind": -9.0, "guess": np.log(3)})
    assert (verdict.winner, verdict.runner_up, verdict.is_close) == ("guess", "plain", True)
    assert verdict.doubt == pytest.approx(0.25)
    assert compete({"plain": 0.0, "guess": 0.0}).winner == "plain"
    assert not compete({"plain": 0.0}).is_close
