import numpy as np
import pytest

from afa_hf.training.synthetic import draw_example


@pytest.fixture(scope="module")
def examples():
    return [draw_example((0, index)) for index in range(500)]


def test_examples_are_finite_ordered_and_repeatable(examples):
    for example in examples + [draw_example((0, index), archetype=True) for index in range(300)]:
        assert all(np.isfinite(array).all() for array in example.values())
        assert (np.diff(np.concatenate([example["past_times"], example["future_times"]])) >= 0).all()
        assert len(example["future_values"]) == len(example["future_times"]) > 0
    np.testing.assert_equal(draw_example((0, 7)), examples[7])


KINDS = {
    "uneven times": lambda example: (example["past_times"] % 1 != 0).mean() > 0.5,
    "long gaps": lambda example: np.diff(example["past_times"]).max(initial=0) > 20,
    "long seasons": lambda example: example["season_length"] > 100,
    "no season given": lambda example: example["season_length"] == 0,
    "counts": lambda example: (example["past_values"] % 1 == 0).all(),
    "many zeros": lambda example: (example["past_values"] == 0).mean() > 0.2,
    "very short": lambda example: len(example["past_times"]) < 10,
    "very long": lambda example: len(example["past_times"]) > 2000,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_awkward_kind_of_series_is_drawn(examples, kind):
    assert 5 <= sum(map(KINDS[kind], examples)) < 250
