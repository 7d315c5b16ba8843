"""The weights that all markets share. `python -m benchmarks.fit_calendar` fits and prints them."""

import numpy as np

# A row for each level, and a column for each half-life. Each row sums to one.
MEMORY_WEIGHTS = np.array(
    [
        [0.134, 0.153, 0.158, 0.147, 0.135, 0.132, 0.14],
        [0.05, 0.081, 0.121, 0.154, 0.172, 0.192, 0.23],
        [0.007, 0.022, 0.059, 0.124, 0.194, 0.258, 0.337],
        [0.011, 0.018, 0.03, 0.055, 0.113, 0.245, 0.528],
        [0.031, 0.039, 0.05, 0.072, 0.119, 0.225, 0.463],
    ]
)
# A row for each level's logarithm. The columns are the two trends, and then their sizes.
TREND_WEIGHTS = np.array(
    [
        [-0.058, -0.01, 0.066, 0.099],
        [-0.028, -0.059, 0.013, 0.106],
        [-0.015, -0.078, 0.003, 0.092],
        [-0.012, -0.027, -0.005, 0.006],
        [0.001, 0.001, -0.002, 0.0],
    ]
)
# A row for each anchor: the 90% and 98% points of |return| / √variance.
PRIOR_TAILS = np.array(
    [
        [1.549, 2.651],
        [1.605, 2.696],
        [1.656, 2.632],
    ]
)
