import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline, pretrained_path


@pytest.fixture(scope="session")
def pipeline():
    return AFAPipeline.from_pretrained(pretrained_path())


@pytest.fixture(scope="session")
def readings():
    """Series of unlike lengths, levels and cycles, with gaps, in order of time: every partition holds some of each."""

    def make(ids=("m", "z", "a", "k", "b"), length=90, zone=None, start="2024-03-28"):
        rng, parts = np.random.default_rng(0), []
        for number, id in enumerate(ids):
            hours = np.flatnonzero(rng.random(length - 7 * (number % 5)) > 0.1)
            values = 5 + 3 * number + np.sin(2 * np.pi * hours / (24, 7)[number % 2]) + rng.normal(0, 0.2, len(hours))
            times = pd.Timestamp(start, tz=zone) + pd.to_timedelta(hours, unit="h")
            times = times.as_unit("us")
            parts.append(pd.DataFrame({"item_id": id, "timestamp": times, "target": values}))
        return pd.concat(parts).sort_values("timestamp", kind="stable", ignore_index=True)

    return make


@pytest.fixture(scope="session")
def split():
    """A Dask DataFrame with exactly these rows, in this order and with these dtypes. Two partitions are empty."""

    def make(df, count=3):
        pieces = [df.iloc[rows] for rows in np.array_split(np.arange(len(df)), count)]
        pieces = [df.iloc[:0], pieces[0], df.iloc[:0], *pieces[1:]]
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=df.iloc[:0])

    return make


@pytest.fixture(scope="session")
def assert_same():
    """The same rows in the same order, with the same dtypes. Other batches round float32 differently."""

    def check(result, expected):
        if isinstance(result, dd.DataFrame):
            meta, result = result._meta, result.compute()
            assert list(map(str, meta.dtypes)) == list(map(str, result.dtypes))
            assert list(meta) == list(result)
        pd.testing.assert_frame_equal(result.reset_index(drop=True), expected, rtol=1e-4, atol=1e-4)

    return check
