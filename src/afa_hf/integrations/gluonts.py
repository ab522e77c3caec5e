"""A predictor for GluonTS, which GIFT-Eval is built on. Shapes: T readings, H horizon, C targets, F features."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby, tee
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.integrations.extras import needs_extra
from afa_hf.integrations.pipeline_cache import DEFAULT_MODEL, cached_pipeline
from afa_hf.integrations.windows import Window, forecast_windows, zero_where_unobserved
from afa_hf.pipeline.runners.batching import BATCH_SIZE

with needs_extra("gluonts"):
    from gluonts.dataset import DataEntry, Dataset
    from gluonts.model import Predictor, QuantileForecast

__all__ = ["AFAPredictor"]

_KNOWN_FIELDS = ("feat_dynamic_real", "feat_dynamic_cat")
_PAST_FIELDS = ("past_feat_dynamic_real", "past_feat_dynamic_cat")
_FORMAT, _SETTINGS_FILE, _CHECKPOINT_FOLDER = 1, "afa-predictor.json", "checkpoint"


class _Names(NamedTuple):
    """What the pipeline calls the rows of an entry's arrays."""

    targets: list[str]
    known: list[str]
    past: list[str]


class AFAPredictor(Predictor):
    """Forecasts a GluonTS data set with a pretrained model.

    Targets may hold NaN, and have the shape (time,) or (variates, time). Each entry's frequency is that of its `start`.

    Args:
        prediction_length: the steps to forecast.
        model_path: a shipped checkpoint's name, a folder or a Hub id.
        quantile_levels: the levels to store, by default all that the model was trained on. GluonTS interpolates others.
        use_covariates: learn the effects of `feat_dynamic_real`, `feat_dynamic_cat` and their `past_` forms from each
            series' history.
        season_length: the steps in a season, 1 for none, or None to detect it.
        holidays: a country's code, such as "DE" or "US-CA", to learn the effect of its holidays.
        kind: "level", "total" for a running total, "angle" in degrees, or None to detect it.
        lower_bound: a floor for the forecast. By default one at which a series has rested.
        upper_bound: a ceiling, likewise.
        batch_size: the most series in one pass of the network.
        revision: the branch, tag or commit of a checkpoint on the Hub.
        device: such as "cpu" or "cuda". By default a GPU that has float64, if there is one.
    """

    def __init__(
        self,
        prediction_length: int,
        model_path: str | Path = DEFAULT_MODEL,
        *,
        quantile_levels: Sequence[float] | None = None,
        use_covariates: bool = True,
        season_length: float | None = None,
        holidays: str | None = None,
        kind: str | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        batch_size: int = BATCH_SIZE,
        revision: str | None = None,
        device: str | None = None,
    ) -> None:
        if not isinstance(prediction_length, int | np.integer) or prediction_length < 1:
            raise InputError(f"prediction_length is a positive whole number of steps, not {prediction_length!r}.")
        super().__init__(int(prediction_length))
        self.pipeline = cached_pipeline(model_path, revision, device)
        levels = self.pipeline.model.config.quantile_levels if quantile_levels is None else quantile_levels
        self.quantile_levels = sorted({float(level) for level in levels})
        self.use_covariates = use_covariates
        self.season_length = season_length
        self._options = {
            "holidays": holidays,
            "kind": kind,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "batch_size": batch_size,
        }

    def predict(self, dataset: Dataset, **kwargs: Any) -> Iterator[QuantileForecast]:
        """A forecast with the mean and the quantiles for each entry, in order.

        The entries are read lazily, many at a time. Arguments for other predictors, such as `num_samples`, are ignored.
        """
        outputs: list[float | str] = ["mean", *self.quantile_levels]
        for names, alike in groupby(dataset, self._name_rows):
            entries, to_label = tee(alike)
            forecasts = forecast_windows(
                self.pipeline,
                (self._window(entry, names) for entry in entries),
                names.targets,
                outputs,
                covariates=names.known,
                past_covariates=names.past,
                season=self.season_length,
                **self._options,
            )
            for forecast, entry in zip(zero_where_unobserved(forecasts), to_label, strict=True):
                arrays = forecast.transpose(2, 0, 1)  # (outputs, H, C)
                yield QuantileForecast(
                    arrays if np.ndim(entry["target"]) == 2 else arrays[..., 0],
                    start_date=entry["start"] + np.shape(entry["target"])[-1],
                    forecast_keys=list(map(str, outputs)),
                    item_id=entry.get("item_id"),
                    info=entry.get("info"),
                )

    def serialize(self, path: Path) -> None:
        """Write the settings and the checkpoint to the folder `path`, which then needs no other file."""
        path = Path(path)
        self.pipeline.save_pretrained(path / _CHECKPOINT_FOLDER)
        names = ("prediction_length", "quantile_levels", "use_covariates", "season_length")
        settings = {"format": _FORMAT, **{name: getattr(self, name) for name in names}, **self._options}
        with atomic_path(path / _SETTINGS_FILE) as temporary:
            temporary.write_text(json.dumps(settings, indent=2, default=np.generic.item), "utf-8")
        super().serialize(path)

    @classmethod
    def deserialize(cls, path: Path, device: str | None = None, **kwargs: Any) -> "AFAPredictor":
        """Read what `serialize` wrote. `gluonts.model.Predictor.deserialize` does the same."""
        try:
            settings = json.loads(Path(path, _SETTINGS_FILE).read_text("utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read a predictor from {path} ({error}). Serialize it again.") from None
        if settings.pop("format", None) != _FORMAT:
            raise InputError(f"The predictor in {path} has a format that this version cannot read. Upgrade afa-hf.")
        return cls(model_path=Path(path, _CHECKPOINT_FOLDER), device=device, **settings | kwargs)

    def _name_rows(self, entry: DataEntry) -> _Names:
        """Entries have no names for their rows, so a model that was trained with names takes them in its own order."""
        config = self.pipeline.model.config
        targets, known, past = (
            [f"{field}[{row}]" for field in fields for row in range(len(self._rows(entry, field)))]
            for fields in (("target",), _KNOWN_FIELDS, _PAST_FIELDS)
        )
        if config.sparse_channels and len(config.target_names or ()) == len(targets):
            targets = list(config.target_names or ())
        if trained := list(config.covariate_names or ()):
            split = config.num_future_covariates
            if (len(known), len(past)) != (split, len(trained) - split):
                raise InputError(
                    f"This model needs {trained[:split]} in feat_dynamic_real and {trained[split:]} in "
                    f"past_feat_dynamic_real, in that order, but is given {len(known)} and {len(past)} features."
                )
            known, past = trained[:split], trained[split:]
        return _Names(targets, known, past)

    def _rows(self, entry: DataEntry, field: str) -> np.ndarray:
        """(C or F, time), with no rows if the field is absent or not in use."""
        if entry.get(field) is None or not (field == "target" or self.use_covariates):
            return np.empty((0, 0))
        return np.atleast_2d(np.asarray(entry[field], np.float64))

    def _window(self, entry: DataEntry, names: _Names) -> Window:
        if not isinstance(entry["start"], pd.Period):
            raise InputError(f"An entry's start must be a pandas Period, not {entry['start']!r}. Use ListDataset.")
        length = np.shape(entry["target"])[-1]
        total = length + self.prediction_length
        columns = []
        for field in ("target", *_KNOWN_FIELDS, *_PAST_FIELDS):
            needed = total if field in _KNOWN_FIELDS else length
            for row in self._rows(entry, field):
                if len(row) < needed:
                    raise InputError(
                        f"{field} of item {entry.get('item_id')!r} has {len(row):,} steps, not {needed:,}. Known "
                        "features must cover the target and the horizon, and past_ features the target."
                    )
                column = np.pad(row[:needed], (0, total - needed), constant_values=np.nan)
                columns.append(_as_labels(column) if field.endswith("_cat") else column)
        # In microseconds, because pandas 2 ends its timestamps in 2262 and some yearly series of M4 run past that.
        periods = pd.period_range(entry["start"], periods=total).asfreq("us", how="start")
        times = pd.DatetimeIndex(periods.asi8.view("datetime64[us]"))
        table = pd.DataFrame(dict(zip([*names.targets, *names.known, *names.past], columns, strict=True)), times)
        return Window(table, times[length:])


def _as_labels(codes: np.ndarray) -> np.ndarray:
    """The pipeline takes text for categories, and would take their codes for amounts."""
    return pd.Series(codes).map("category {:.0f}".format, na_action="ignore").to_numpy(object)
