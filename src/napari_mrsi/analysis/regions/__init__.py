"""The value of each map in each region. docs/regions.md describes the method.

Each value is estimated in up to three ways:

    mean            the weighted mean of the voxels' values (`means`)
    mean-spectrum   the fit of the weighted mean of the voxels' spectra
    unmixed         a regression that removes the signal of neighbouring tissue (`design` and
                    `unmixing`)

`estimates` calculates all three, `verdicts` decides which can be trusted, and `table` collects the
rows of regions.csv.
"""
