"""The code in a model card. Each snippet makes up its own readings, so that it runs as printed and shows no data."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from afa_hf.model import AFAConfig

_CHECKPOINT_LINE = re.compile(r'^checkpoint = ".*"  # a folder or a Hub id$', re.MULTILINE)


def escape(text: str) -> str:
    """`text` with Python's escapes for whatever could end a string, a code span or a table cell, or open a tag."""

    def spell(character: str) -> str:
        if character.isprintable() and character not in '"\\`|<>':
            return character
        return f"\\x{ord(character):02x}" if character.isascii() else ascii(character)[1:-1]

    return "".join(map(spell, text))


def point_at(text: str, checkpoint: str) -> str:
    """`text` with its snippets loading from `checkpoint`."""
    return _CHECKPOINT_LINE.sub(lambda _: _checkpoint_line(checkpoint), text)


def forecaster_usage(config: AFAConfig, checkpoint: str) -> list[str]:
    return [
        "With the `afa_hf` package, pass it to `afa forecast FILE --model`, or:",
        _fenced(_pipeline_snippet(config, checkpoint)),
        "With Transformers alone, which then runs the code in this folder:",
        _fenced(_forecaster_snippet(checkpoint)),
    ]


def filter_usage(config: AFAConfig, checkpoint: str) -> list[str]:
    return [
        "With the `afa_hf` package, pass it to `afa filter FILE --model`. "
        "Transformers alone can run the code in this folder:",
        _fenced(_filter_snippet(checkpoint)),
    ]


def _fenced(code: str) -> str:
    return f"```python\n{code}\n```"


def _pipeline_snippet(config: AFAConfig, checkpoint: str) -> str:
    names = config.covariate_names or [f"covariate_{index}" for index in range(config.num_past_covariates)]
    listed = ", ".join(f'"{escape(name)}"' for name in names)
    covariates = f"covariates = [{listed}]\ntable[covariates] = 0.0\n" if names else ""
    future = "table[200:], covariates=covariates" if names else "prediction_length=24"
    return f"""\
import numpy as np
import pandas as pd
from transformers import pipeline

import afa_hf  # registers the model and the task

{_checkpoint_line(checkpoint)}
forecaster = pipeline("time-series-forecasting", model=checkpoint)

table = pd.DataFrame({{"timestamp": range(224), "target": np.sin(np.arange(224) / 4)}})
{covariates}print(forecaster(table[:200], {future}))"""


def _forecaster_snippet(checkpoint: str) -> str:
    return f"""\
import torch
from transformers import AutoModelForTimeSeriesPrediction

{_checkpoint_line(checkpoint)}
model = AutoModelForTimeSeriesPrediction.from_pretrained(checkpoint, trust_remote_code=True)

readings = torch.sin(torch.arange(200) / 4).view(1, 200, 1)  # batch, time, channel; NaN is missing
print(model(readings, season_length=25, prediction_length=24).prediction_outputs.flatten())"""


def _filter_snippet(checkpoint: str) -> str:
    return f"""\
import torch
from transformers import AutoModel

{_checkpoint_line(checkpoint)}
model = AutoModel.from_pretrained(checkpoint, trust_remote_code=True)

readings = torch.randn(1, 50, model.config.num_input_channels)  # batch, time, channel; NaN is missing
print(model(readings).filtered[0, -5:])"""


def _checkpoint_line(checkpoint: str) -> str:
    return f'checkpoint = "{escape(checkpoint)}"  # a folder or a Hub id'
