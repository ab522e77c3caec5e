"""What holds for any weights every attention type, and with or without the whole history."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from afa_hf import AFAForTimeSeriesPrediction
from afa_hf.model.attention.layer import ATTENTION_TYPES
from afa_hf.training.collation import collate_windows

# A short context, so that the longer examples have readings that only the cycles' profiles see.
DESIGNS = (
    {name: {"attention_type": name} for name in ATTENTION_TYPES}
    | {f"whole history, {length}": {"whole_history": True, "context_length": length} for length in (40, 512)}
    | {"refiner": {"whole_history": True, "context_length": 100, "refiner_size": 8}}
)
pytestmark = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
few = settings(max_examples=6)
COVARIATES = {"num_past_covariates": 2, "num_future_covariates": 1}


@st.composite
def examples(draw, channels=2):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    length, horizon = draw(st.sampled_from([60, 1, 2, 14, 150])), draw(st.sampled_from([7, 1, 30]))
    steps = np.ones(length + horizon) if draw(st.booleans()) else rng.exponential(size=length + horizon)
    times, values = steps.cumsum(), rng.normal(size=(length + horizon, channels)).cumsum(0)
    values[1:][rng.random(values[1:].shape) < draw(st.sampled_from([0.3, 0]))] = np.nan
    return {
        "past_values": values[:length],
        "past_times": times[:length],
        "past_covariates": rng.normal(size=(length, 2)),
        "future_values": values[length:],
        "future_times": times[length:],
        "future_covariates": rng.normal(size=(horizon, 1)),
        "season_length": draw(st.sampled_from([7.0, 0.0, 12.0, 50.0, 0.2371])),
    }


models = st.fixed_dictionaries({"seed": st.integers(0, 99), "channel_mixing": st.booleans()}).map(COVARIATES.__or__)


@torch.no_grad()
def forecast(model, *batch):
    """The first example's quantiles."""
    return model(**collate_windows(batch)).quantiles[
        0, : len(batch[0]["future_times"]), : batch[0]["past_values"].shape[1]
    ]


def assert_same(found, expected):
    # Compared as the network gives them, since sinh magnifies rounding in the far tails.
    assert expected.isfinite().all()
    torch.testing.assert_close(found.asinh(), expected.asinh(), atol=1e-3, rtol=0)


def select(example, part, rows):
    return {name: value[rows] if name.startswith(part) else value for name, value in example.items()}


@few
@given(models, examples(), examples(channels=3))
def test_batch_mates_do_not_matter(random_model, design, options, example, mate):
    model = random_model(**design, **options)
    assert_same(forecast(model, example, mate), forecast(model, example))


@few
@given(models, examples(), st.sampled_from([0.0, 1000.0, np.nan]), st.integers(0, 9), st.integers(0, 9))
def test_masked_padding_does_not_matter(random_model, design, options, example, fill, left, right):
    model = random_model(**design, **options)
    padded = example | {"past_observed_mask": np.ones_like(example["past_values"])}
    for name in [name for name in padded if name.startswith("past")]:
        widths = [(left, right), (0, 0)][: padded[name].ndim]
        padded[name] = np.pad(padded[name], widths, constant_values=0 if name.endswith("mask") else fill)
    assert_same(forecast(model, padded), forecast(model, example))


@few
@given(models, examples(), st.randoms())
def test_other_queried_times_do_not_matter(random_model, design, options, example, random):
    model = random_model(**design, **options)
    example["future_times"][-1] += 1e5
    example["future_times"][0] -= 5
    count = len(example["future_times"])
    rows = random.sample(range(count), max(1, count // 3))
    assert_same(forecast(model, select(example, "future", rows)), forecast(model, example)[rows])


@few
@given(models, examples(), st.randoms())
def test_a_nan_row_is_an_absent_row(random_model, design, options, example, random):
    model = random_model(**design, **options)
    count = len(example["past_times"])
    kept = np.isin(np.arange(count), random.sample(range(count), max(1, count // 2)))
    emptied = example | {"past_values": np.where(kept[:, None], example["past_values"], np.nan)}
    assert_same(forecast(model, emptied), forecast(model, select(example, "past", kept)))


@few
@given(models, examples())
def test_the_origin_and_unit_of_time_do_not_matter(random_model, design, options, example):
    model = random_model(**design, **options)
    expected = forecast(model, example)
    for shift, factor in ((1.7e9, 60), (-1e9, 1), (0, 1e9), (0, 1e-12)):
        moved = {name: shift + factor * example[name] for name in ("past_times", "future_times")}
        assert_same(forecast(model, example | moved | {"season_length": factor * example["season_length"]}), expected)


@few
@given(models, examples())
def test_forecasts_follow_the_origin_and_unit_of_the_values(random_model, design, options, example):
    model = random_model(**design, **options)
    expected = forecast(model, example)
    for shift, factor in ((1e9, 1), (0, 1e9), (0, 1e-12), (1e-12, 1e-12)):
        moved = forecast(model, example | {"past_values": shift + factor * example["past_values"]})
        assert_same((moved - shift) / factor, expected)


@few
@given(models, examples(), st.sampled_from([0.1, 0.0, -1e9, 1e-12]))
def test_a_constant_forecasts_itself(random_model, design, options, example, constant):
    model = random_model(**design, **options)
    assert (forecast(model, example | {"past_values": 0 * example["past_values"] + constant}) == constant).all()


@few
@given(models, examples(), examples())
def test_nan_reaches_no_loss_gradient_or_forecast(random_model, design, options, example, empty):
    model = random_model(**design, **options).train()
    for name in ("past_values", "past_covariates", "future_values", "future_covariates"):
        example[name][-1, 0] = np.inf
    empty = {name: value * np.nan for name, value in empty.items()}
    for batch in ([example, empty], [empty]):
        output = model(**collate_windows(batch))
        assert output.loss.isfinite()
        assert output.quantiles.isfinite().all()
        assert (output.quantiles.diff() >= 0).all()
        assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(output.loss, list(model.parameters())))


@few
@given(models, examples())
def test_saving_and_loading_changes_nothing(random_model, tmp_path_factory, design, options, example):
    model, folder = random_model(**design, **options), tmp_path_factory.mktemp("model")
    model.save_pretrained(folder)
    assert torch.equal(forecast(AFAForTimeSeriesPrediction.from_pretrained(folder), example), forecast(model, example))


@few
@given(st.integers(0, 99))
def test_every_parameter_gets_a_gradient(random_model, design, seed):
    model = random_model(seed, **design, channel_mixing=True, **COVARIATES).train()
    inputs = {"past_values": torch.randn(2, 40, 2), "future_values": torch.randn(2, 6, 2)}
    model(**inputs).loss.backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == []
    model(**inputs, past_covariates=torch.randn(2, 40, 2), future_covariates=torch.randn(2, 6, 1)).loss.backward()
    assert [name for name, parameter in model.named_parameters() if not parameter.grad.any()] == []
