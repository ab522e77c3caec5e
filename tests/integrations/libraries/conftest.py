import importlib
from pathlib import Path

import datasets
import pytest

from afa_hf import AFAPipeline


@pytest.fixture(scope="session")
def pipeline():
    return AFAPipeline.from_pretrained("afa-base")


@pytest.fixture
def benchmark_script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    return importlib.import_module("benchmarks.forecasting.published_libraries")


@pytest.fixture(autouse=True)
def own_dataset_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "datasets")
