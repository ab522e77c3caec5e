"""Filter a flat table whose columns and model have been chosen."""

from typing import NamedTuple

import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.notes import warn
from afa_hf.data.sensor_records import Estimate, estimate_table, split_records
from afa_hf.model import AFAForDenoising
from afa_hf.pipeline.denoising import denoise_records
from afa_hf.pipeline.device_choice import DeviceLike
from afa_hf.pipeline.filter_choice import FilterChoice
from afa_hf.pipeline.filtering import filter_records


class FilterResult(NamedTuple):
    table: pd.DataFrame
    estimates: list[Estimate]  # for plots: at every row, also where the table has only a grid


def filter_table(
    choice: FilterChoice, table: pd.DataFrame, columns: Columns, at: pd.DataFrame | None, device: DeviceLike
) -> FilterResult:
    """`device` is for state estimators, which may not exist yet. A denoiser runs where it is."""
    chosen, options = choice.model, choice.options
    records = split_records(table, columns, joint=options.joint, at=at, freq=options.freq, declared=options.declared)
    if isinstance(chosen, AFAForDenoising):
        estimates = denoise_records(chosen, records, options.season, options.band)
    else:
        if options.season is not None:
            warn("The season has no effect here: a state estimator finds its own cycles.")
        estimates = filter_records(
            records,
            chosen,
            attention_type=options.attention_type,
            adaptive_noise=options.adaptive_noise,
            save_to=options.save_to,
            overwrite=options.overwrite,
            revision=options.revision,
            device=device,
            band=options.band,
        )
    ids = None if columns.id is None else table[columns.id]
    return FilterResult(estimate_table(estimates, columns.time, ids), estimates)
