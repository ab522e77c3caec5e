"""Forecast and filter a Dask DataFrame, with the result that the whole table would give in memory.

The package knows no model: it hands groups of whole series to a `Job`. Nearly all of it imports Dask, so others import
it only when they are given a Dask DataFrame or a folder.

    column_choice  the roles of the columns, from their names and types or else from a sample
    tables         which columns travel, and how they are read
    roster         a first pass lists the series, and divides them into groups of about equal size
    regrouping     a second pass moves each series' rows to its group
    cells, codes   times and numbers written as text, and codes for missing, are read alike in every partition
    shipping       each worker loads the job's model once
    reports        the groups' notes are merged, and sent to the caller
    runs, graphs   these steps are put together as Dask's tasks

The commands also use `parquet_folders` and `folder_tables` to read, `cluster` to get workers, and `part_folders`.
"""
