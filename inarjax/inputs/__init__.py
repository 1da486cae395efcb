"""Users' data to a `Panel`.

`sources` turns files and frames into a table, `cells` turns its cells into values and periods, and
`layouts` lays them out as a panel. `reading` runs the three, and `regressors` adds covariates.
"""
