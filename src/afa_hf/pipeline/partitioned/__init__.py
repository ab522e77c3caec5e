"""Forecast and filter a Dask DataFrame, with the result that the whole table would give in memory.

This package imports Dask, so the pipeline imports it only when it is handed a Dask DataFrame.

    column_choice  the roles of the columns, from their names and types or else from a sample
    tables         which columns travel, and how they are read
    roster         a first pass lists the series, and divides them into groups of about equal size
    regrouping     a second pass moves each series' rows to its group
    cells, codes   times and numbers written as text, and codes for missing, are read alike in every partition
    jobs           each group goes through the code that a table in memory does
    shipping       with a model that each worker loads once
    reports        the groups' notes are merged, and sent to the caller
    runs, graphs   these steps are put together as Dask's tasks
"""

from afa_hf.pipeline.partitioned.jobs import FilterJob, ForecastJob
from afa_hf.pipeline.partitioned.runs import run_lazily
from afa_hf.pipeline.partitioned.tables import flatten

__all__ = ["FilterJob", "ForecastJob", "flatten", "run_lazily"]
