"""Batches: fitting many scans with the same settings, one after another or on a Dask cluster.

`scans` lists the scans, `checks` warns of likely mistakes, and `task` fits one scan. `run` fits all
of them, through `cluster` if Dask is used, and writes the cohort's table and overview page.
"""
