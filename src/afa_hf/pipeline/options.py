"""What a user asks of a forecast or a filter, checked before any table or model is loaded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from pandas.api.types import is_list_like

from afa_hf.data.quantities.kinds import UNDECLARED, Declared
from afa_hf.data.reading.missing import ANY_CODE, CodeRules
from afa_hf.data.series import check_horizon
from afa_hf.data.time.durations import Duration, DurationLike, parse_duration
from afa_hf.errors import InputError
from afa_hf.hub.architectures import FORECASTER, architecture_of

DEFAULT_LEVELS = (0.1, 0.5, 0.9)


@dataclass(frozen=True, kw_only=True)
class SeriesOptions:
    """What every job may be told about the series."""

    season: DurationLike | None = None
    freq: DurationLike | None = None
    declared: Declared = UNDECLARED
    codes: CodeRules = ANY_CODE


@dataclass(frozen=True, kw_only=True)
class ForecastOptions(SeriesOptions):
    """The arguments of `AFAPipeline.predict_df` that do not choose a table or its columns."""

    horizon: DurationLike | None = None
    levels: Sequence[float] = DEFAULT_LEVELS
    mean: bool = False
    sum_over: DurationLike | None = None
    past_covariates: Sequence[str] = ()  # those of the table's covariates that are not known ahead
    holidays: str | None = None
    clean: bool | None = None
    exceed: Any = None  # a number or several
    explain: bool = False
    num_samples: int | None = None  # of `sample_df`, with its seed
    seed: int = 0

    def __post_init__(self) -> None:
        if self.horizon is not None and (horizon := parse_duration(self.horizon, "horizon")).unit == "steps":
            check_horizon(horizon.amount)
        if not len(self.levels) or len(set(self.levels)) < len(self.levels):
            raise InputError(f"Give one or more quantile levels, each once, not {list(self.levels)}.")
        if self.clean not in (None, True, False):
            raise InputError(f"clean is True, False, or None to clean only where it is needed, not {self.clean!r}.")
        if not isinstance(self.holidays, str | None):
            raise InputError("holidays takes one code, such as 'DE'. For dates of your own, add a covariate column.")
        if self.sum_over is not None:
            parse_duration(self.sum_over, "period to sum over")
        if not all(isinstance(limit, Real) and math.isfinite(limit) for limit in self.limits):
            raise InputError(f"exceed takes one or more finite numbers, such as [500], not {self.exceed!r}.")
        if self.num_samples is not None:
            if not (
                isinstance(self.num_samples, Integral) and self.num_samples > 0 and isinstance(self.seed, Integral)
            ):
                raise InputError(
                    "The number of samples must be a whole number above 0, and the seed a whole number, not "
                    f"{self.num_samples!r} and {self.seed!r}."
                )
            if self.mean or self.limits or self.explain:
                raise InputError("Samples come without a mean, chances or an explanation. Ask for those separately.")

    @cached_property
    def limits(self) -> list[Any]:
        return (
            []
            if self.exceed is None
            else list(self.exceed)
            if is_list_like(self.exceed) and not isinstance(self.exceed, dict)
            else [self.exceed]
        )

    @cached_property
    def period(self) -> Duration | None:
        return None if self.sum_over is None else parse_duration(self.sum_over, "period to sum over")


@dataclass(frozen=True, kw_only=True)
class FilterOptions(SeriesOptions):
    """The arguments of `AFAPipeline.filter_df` that do not choose a table, its columns or a model."""

    band: float | None = None
    fit: bool = False
    joint: bool = False
    attention_type: str | None = None
    adaptive_noise: bool = False
    save_to: Path | None = None
    overwrite: bool = False
    revision: str | None = None

    def __post_init__(self) -> None:
        if self.band is not None and not 0 < self.band < 1:
            raise InputError(f"band is a share between 0 and 1, such as 0.8, not {self.band}.")


def as_levels(given: Any) -> list[float]:
    try:
        return [float(level) for level in given]
    except (TypeError, ValueError):
        raise InputError(f"quantile_levels takes a list of shares, such as [0.1, 0.9], not {given!r}.") from None


def check_forecaster(model: Any, levels: Sequence[float]) -> None:
    if (held := architecture_of(model)) is not FORECASTER:
        raise InputError(f"This pipeline holds a {held.noun}. Call filter_df, or load a forecaster.")
    check_model_levels(model.config.quantile_levels, levels)


def check_model_levels(trained: Sequence[float], asked: Sequence[float]) -> None:
    if outside := [level for level in asked if not trained[0] <= level <= trained[-1]]:
        raise InputError(
            f"This model gives quantiles from {trained[0]} to {trained[-1]}, so it cannot give {outside[0]}. "
            "Ask for levels in that range."
        )
