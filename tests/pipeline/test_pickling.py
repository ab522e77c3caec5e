"""Spark, Ray and multiprocessing send a pipeline to other processes by pickling it."""

import pickle
import subprocess
import sys

import cloudpickle
import pandas as pd

from afa_hf import AFAPipeline, pretrained_path

FRESH_PROCESS = """
import pickle, sys
payloads, df = pickle.load(sys.stdin.buffer)
pipelines = [pickle.loads(payload) for payload in payloads]
results = [(pipeline(df), pipeline.filter_df(df)) for pipeline in pipelines]
assert not {"dask", "distributed"} & set(sys.modules), "Dask was imported without being used"
pickle.dump(results, sys.stdout.buffer)
"""


def test_a_used_pipeline_works_in_a_fresh_process_and_is_little_more_than_its_weights(hourly):
    df = hourly()
    pipeline = AFAPipeline(model=AFAPipeline.from_pretrained(pretrained_path()).model, prediction_length=3)
    expected = pipeline(df), pipeline.filter_df(df)
    payloads = [pickle.dumps(pipeline), cloudpickle.dumps(pipeline)]
    assert max(map(len, payloads)) < 1.1 * sum(weight.nbytes for weight in pipeline.model.parameters())

    command = [sys.executable, "-c", FRESH_PROCESS]
    output = subprocess.run(command, input=pickle.dumps((payloads, df)), stdout=subprocess.PIPE, check=True).stdout
    for forecast, filtered in pickle.loads(output):
        pd.testing.assert_frame_equal(forecast, expected[0])
        pd.testing.assert_frame_equal(filtered, expected[1])
