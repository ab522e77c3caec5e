from itertools import count, islice

import numpy as np
import pyarrow as pa
import pytest
from datasets import Dataset, IterableDataset, load_from_disk
from torch.utils.data import DataLoader

from afa_hf.training import streaming, windows
from afa_hf.training.streaming import WindowStream

OPTIONS = {"context_length": 16, "horizon": 4}


def series(number, length=100):
    """Each value tells its series and its time."""
    return {"target": (1000.0 * number + np.arange(length)).tolist()}


def targets(some_windows):
    """(windows, 2) the series and the time of each window's last target."""
    return np.array([divmod(window["future_values"][-1, 0], 1000) for window in some_windows])


def test_an_endless_corpus_is_read_one_pool_at_a_time(monkeypatch):
    monkeypatch.setattr(streaming, "POOL_BYTES", 2000)  # three series
    stream = WindowStream(IterableDataset.from_generator(lambda: map(series, count())), **OPTIONS)
    trained, validated = targets(islice(stream, 45)), targets(stream.validation(20))
    assert (trained[:, 0] // 3).tolist() == [0] * 15 + [1] * 15 + [2] * 15
    assert set(validated[:, 0]) == {0, 1, 2}
    assert trained[:, 1].max() < 80 <= validated[:, 1].min() <= validated[:, 1].max() < 90


@pytest.mark.parametrize("pool_bytes", [1, 10_000])
def test_a_stream_repeats_with_new_windows_that_follow_from_its_seed(monkeypatch, pool_bytes):
    monkeypatch.setattr(streaming, "POOL_BYTES", pool_bytes)
    corpus = Dataset.from_list([series(0), series(1)]).to_iterable_dataset()
    first, again, other = (list(islice(WindowStream(corpus, seed=seed, **OPTIONS), 20)) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert targets(first).tolist() != targets(other).tolist()
    assert targets(first[:10]).tolist() != targets(first[10:]).tolist()


def test_a_loaders_workers_take_different_shards():
    corpus = Dataset.from_list([series(0), series(1)]).to_iterable_dataset(num_shards=2)
    loader = DataLoader(WindowStream(corpus, **OPTIONS), batch_size=None, num_workers=2, collate_fn=dict)
    assert targets(islice(loader, 6))[:, 0].tolist() == [0, 1] * 3


def test_short_series_are_passed_over_unless_there_are_no_others(monkeypatch):
    monkeypatch.setattr(streaming, "POOL_BYTES", 1)
    corpus = Dataset.from_list([series(0, length=2), series(1)]).to_iterable_dataset()
    assert set(targets(islice(WindowStream(corpus, **OPTIONS), 12))[:, 0]) == {1}
    assert list(WindowStream(corpus.take(1), **OPTIONS)) == []
    with pytest.raises(ValueError, match="too few readings"):
        WindowStream(corpus.take(1), **OPTIONS).validation(5)


def test_a_corpus_on_disk_stays_there(tmp_path, monkeypatch):
    corpus = Dataset.from_list([series(number, length=900) for number in range(20)])
    corpus.save_to_disk(tmp_path)
    expected = list(windows.Windows(corpus, "train", size=10, **OPTIONS))
    monkeypatch.setattr(windows, "CACHE_BYTES", 20_000)
    allocated = pa.total_allocated_bytes()
    from_disk = windows.Windows(load_from_disk(tmp_path), "train", size=10, **OPTIONS)
    np.testing.assert_equal(list(from_disk), expected)
    assert pa.total_allocated_bytes() - allocated < corpus.data.nbytes / 10
    assert len(from_disk._cache) == 1
