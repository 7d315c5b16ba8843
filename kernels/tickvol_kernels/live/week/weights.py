"""The weights that all markets share. `python -m benchmarks.fit_calendar` fits and prints them."""

import numpy as np

# A row for each level, and a column for each half-life. Each row sums to one.
MEMORY_WEIGHTS = np.array(
    [
        [0.17, 0.16, 0.14, 0.19, 0.08, 0.07, 0.19],
        [0.03, 0.04, 0.14, 0.36, 0.13, 0.08, 0.22],
        [0.0, 0.0, 0.04, 0.32, 0.18, 0.13, 0.33],
        [0.0, 0.0, 0.01, 0.03, 0.07, 0.5, 0.39],
        [0.0, 0.0, 0.0, 0.0, 0.05, 0.25, 0.7],
    ]
)
# A row for each level's logarithm. The columns are the two trends, and then their sizes.
TREND_WEIGHTS = np.array(
    [
        [-0.04, -0.02, 0.05, 0.1],
        [-0.01, -0.06, 0.01, 0.11],
        [-0.01, -0.05, 0.01, 0.11],
        [0.0, -0.04, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0],
    ]
)
# A row for each anchor: the 90% and 98% points of |return| / √variance.
PRIOR_TAILS = np.array([[1.55, 2.7], [1.55, 2.7], [1.6, 2.6]])
