import subprocess
import sys

import numpy as np
import pandas as pd

from afa_hf import AFAPipeline, pretrained_path

SCRIPT = """
import sys, afa_command
assert afa_command.main(["forecast", sys.argv[1], "--mean", "--output", sys.argv[2]]) == 0
slow = {"transformers", "scipy", "huggingface_hub", "datasets", "matplotlib", "holidays", "dask", "torch._dynamo"}
assert not slow & set(sys.modules), slow & set(sys.modules)
"""


def test_a_forecast_imports_nothing_slow_and_is_the_pipelines(tmp_path):
    rng, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=300, freq="h", unit="us")
    df = pd.DataFrame(
        {"timestamp": hours, "load": rng.normal(np.sin(hours.hour / 4), 0.1), "kwh": rng.random(300).cumsum()}
    )
    df.to_csv(tmp_path / "site.csv", index=False)
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "site.csv", tmp_path / "out.parquet"], check=True)
    expected = AFAPipeline.from_pretrained(pretrained_path()).predict_df(df, mean=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), expected, rtol=1e-4, atol=1e-5)
