"""Builds the model that a table is to be trained on: from scratch or from a checkpoint."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from huggingface_hub.errors import StrictDataclassError

from afa_hf.errors import InputError
from afa_hf.evaluation.provenance import training_marks
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.forecaster.scaling import Scaler
from afa_hf.training.run import check_names
from afa_hf.training.series import TrainingSeries
from afa_hf.training.windows import Split

# The weights of a checkpoint fix these.
ARCHITECTURE = (
    *("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"),
    *("attention_type", "weighting", "value_dynamics", "summed_precision", "continuous_measurement", "quantile_levels"),
    *("whole_history", "refiner_size", "sparse_channels"),
)
SETTABLE = (*ARCHITECTURE, "dropout", "context_length", "max_windows", "channel_mixing")
MAX_CONTEXT = 3072
MAX_MARKED = 10_000  # targets, over all series


def build_model(
    series: Sequence[TrainingSeries],
    horizon: int,
    num_future_covariates: int,
    split: Split,
    settings: dict[str, Any],
    base: AFAForTimeSeriesPrediction | None,
) -> AFAForTimeSeriesPrediction:
    """A model whose config holds all that forecasting from a similar table needs, with `base`'s weights if given."""
    check_names(settings, SETTABLE, "model setting")
    inherited = {} if base is None else {name: getattr(base.config, name) for name in SETTABLE}
    for name in ARCHITECTURE:
        if base is not None and settings.get(name, inherited[name]) != inherited[name]:
            raise InputError(
                f"The checkpoint to start from has {name}={inherited[name]!r}, not {settings[name]!r}. "
                "Add --from scratch to train a model of another shape."
            )
    # A model that reads the whole history needs no longer context for a longer season.
    context = {} if inherited.get("whole_history") else {"context_length": _context_length(series, horizon)}
    fields: dict[str, Any] = inherited | context | settings
    fields |= _table_fields(series, horizon, split) | {"num_future_covariates": num_future_covariates}
    if fields.get("sparse_channels"):
        fields |= _channel_fields(series, horizon, split, base)
    fields["trained_until"] = _trained_until(series, horizon, split, fields.get("channel_mixing", False))
    try:
        config = AFAConfig(**fields)
    except StrictDataclassError as error:
        raise InputError(f"Bad model setting. {error.__cause__ or error}") from None
    model = AFAForTimeSeriesPrediction(config)
    if base is not None:
        _inherit(model, base)
    return model


def _context_length(series: Sequence[TrainingSeries], horizon: int) -> int:
    """Three weeks of days, say, or several horizons."""
    season_steps = np.median([(one.season or 0) / one.spacing for one in series])
    return int(np.clip(max(21 * season_steps, 4 * horizon), 512, MAX_CONTEXT))


def _table_fields(series: Sequence[TrainingSeries], horizon: int, split: Split) -> dict[str, Any]:
    first = series[0]
    fields: dict[str, Any] = {"prediction_length": horizon, "target_names": list(first.target_names)}
    if len({(one.clock.unit, one.season) for one in series}) == 1:
        fields |= {"time_unit": first.clock.unit, "season_length": first.season and float(first.season)}
    if not first.covariate_names:
        return fields

    # A fixed scaling keeps absolute levels meaningful: 30 degrees is hot whatever the last weeks were like.
    training = np.concatenate(
        [one.covariates[one.observed][: split.ends(one.times[one.observed], horizon)[0]] for one in series]
    )
    for name, column in zip(first.covariate_names, training.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"The covariate {name!r} has no values in the training period. Leave it out.")
    spread = np.nanstd(training, axis=0)
    return fields | {
        "covariate_names": list(first.covariate_names),
        "num_past_covariates": len(first.covariate_names),
        "covariate_loc": np.nanmean(training, axis=0).tolist(),
        "covariate_scale": np.where(spread > 0, spread, 1.0).tolist(),
    }


def _channel_fields(
    series: Sequence[TrainingSeries], horizon: int, split: Split, base: AFAForTimeSeriesPrediction | None
) -> dict[str, Any]:
    """A fixed scaling and step, since one series has too few readings of a variable to find its own."""
    names = ("num_input_channels", "channel_loc", "channel_scale", "time_step")
    if base is not None:
        if base.config.target_names != list(series[0].target_names):
            raise InputError(f"The checkpoint reads the targets {base.config.target_names}. Name those, in that order.")
        return {name: getattr(base.config, name) for name in names}
    training = np.concatenate(
        [one.values[one.observed][: split.ends(one.times[one.observed], horizon)[0]] for one in series]
    )
    scaler = Scaler.fit(torch.from_numpy(training)[None])
    scale = torch.where(scaler.scale > 0, scaler.scale, 1.0)
    step = float(np.median([one.spacing for one in series]))
    return dict(
        zip(names, (training.shape[1], scaler.loc.flatten().tolist(), scale.flatten().tolist(), step), strict=True)
    )


def _trained_until(series: Sequence[TrainingSeries], horizon: int, split: Split, together: bool) -> dict[str, float]:
    marks: dict[str, float] = {}
    for one in series:
        # Marks for every channel of very many series would make a config of many megabytes.
        fullest = [(~np.isnan(one.values)).sum(axis=0).argmax()]
        is_crowded = together and len(series) * len(one.target_names) > MAX_MARKED
        for values in one.values.T[fullest if is_crowded else slice(None)]:
            observed = ~np.isnan(values)
            rows = np.flatnonzero(one.observed if together else observed)
            seen = rows[: split.ends(one.times[rows], horizon)[1]]
            seen = seen[observed[seen]]
            marks |= training_marks(one.instants[seen], values[seen])
    return marks


def _inherit(model: AFAForTimeSeriesPrediction, base: AFAForTimeSeriesPrediction) -> None:
    """Copy the weights. Branches that `base` lacks start at zero, so the new model begins by forecasting as it does."""
    config, weights = model.config, base.state_dict()
    covariates = operator.attrgetter("covariate_names", "num_past_covariates", "num_future_covariates")
    if covariates(base.config) == covariates(config):
        config.covariate_loc, config.covariate_scale = base.config.covariate_loc, base.config.covariate_scale
    else:
        weights = {name: weight for name, weight in weights.items() if "covariate" not in name}
    model.load_state_dict(weights, strict=False)
    earlier, own = base.config.trained_until or {}, config.trained_until or {}
    config.trained_until = own | {mark: max(until, own.get(mark, until)) for mark, until in earlier.items()}
