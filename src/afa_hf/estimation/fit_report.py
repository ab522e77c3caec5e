"""The scores that a newly fitted estimator's card reports."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.special import ndtri

from afa_hf.hub.card import TrainingReport
from afa_hf.metrics import scores as metrics
from afa_hf.metrics.baselines import naive
from afa_hf.model import AFAForStateEstimation

MAX_ROWS = 2048
BAND = (0.1, 0.9)


@torch.inference_mode()
def report_fit(model: AFAForStateEstimation, names: Sequence[str], inputs: Mapping[str, np.ndarray]) -> TrainingReport:
    """How well `model` predicts the latest readings in `inputs`, each from those before it, beside the last value."""
    observed = np.flatnonzero(~np.isnan(inputs["past_values"]).all(axis=1))
    inputs = {name: array[observed[-MAX_ROWS:]] for name, array in inputs.items()}
    values, times = inputs["past_values"], inputs["past_times"]
    output = model(**{name: torch.as_tensor(array[None], device=model.device) for name, array in inputs.items()})
    predicted, spread = (tensor[0].cpu().numpy() for tensor in (output.predicted, output.predicted_std))

    scores = []
    for channel, name in enumerate(names):
        seen = np.flatnonzero(~np.isnan(values[:, channel]))
        if len(seen) < 2:
            continue
        readings, clock = values[seen, channel], times[seen]
        naive_band = naive(clock, readings, clock[-1] + np.diff(clock), BAND) - readings[-1]
        methods = {
            "afa": (predicted[seen[1:], channel], spread[seen[1:], channel, None] * ndtri(BAND)),
            "naive": (readings[:-1], naive_band),
        }
        scores += [
            {
                "target_name": name,
                "method": method,
                "mae": metrics.mean_absolute_error(centre, readings[1:]),
                "mse": metrics.mean_squared_error(centre, readings[1:]),
                "coverage_80": metrics.coverage(centre + band[:, 0], centre + band[:, 1], readings[1:]),
                "readings": len(centre),
            }
            for method, (centre, band) in methods.items()
        ]
    settings = {"objective": "likelihood of each reading given those before it", "rows": len(observed)}
    settings |= {name: getattr(model.config, name) for name in ("num_passes", "weighting", "inverse_penalty")}
    return TrainingReport(
        settings,
        scores,
        "Each of the latest readings is predicted from those before it. The estimator was fitted to the same record, "
        "so it may do a little worse on new readings. `naive` repeats the last value.",
    )
