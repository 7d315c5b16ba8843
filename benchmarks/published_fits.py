"""The CPU time and log-likelihood of the regime and covariance fits, on the series with published results.

    python -m benchmarks.published_fits

Each time is the best of three, so it leaves out imports and compiling. It is also given as a multiple of
arch's plain GARCH on the first series.
"""

import functools
import time
import timeit
import warnings

import polars as pl
from arch import arch_model

from benchmarks.scoring import TICKS
from tickvol_kernels import ConvergenceWarning, fit

AS_MSGARCH = {"shocks": "normal", "start": "long-run", "skip_first": True}
# The file, how many of its series, their multiplier, the model, its options and the published log-likelihood.
CASES = [
    ("smi_1990_2000", 1, 1, "ms-garch", AS_MSGARCH, "−3389.296"),
    ("smi_1990_2000", 1, 1, "ms-garch", {}, ""),
    ("smi_1990_2000", 1, 1, "ms-garch-gray", {}, ""),
    ("cars_2003_2010", 2, 100, "dcc", {"mean": True}, "−7258.016"),
    ("stocks_bonds_1995_2019", 2, 1, "scalar-bekk", {}, "−7417"),
    ("stocks_bonds_1995_2019", 2, 1, "diagonal-bekk", {}, "−7388"),
    ("stocks_bonds_1995_2019", 2, 1, "bekk", {}, "−7382"),
    ("gold_stocks_bonds_1991_2021", 3, 1, "dcc", {}, ""),
    ("gold_stocks_bonds_1991_2021", 3, 1, "scalar-bekk", {}, "74997"),
    ("gold_stocks_bonds_1991_2021", 3, 1, "bekk", {}, "75249"),
]


def timed(function):
    results = []
    times = timeit.repeat(lambda: results.append(function()), timer=time.process_time, repeat=3, number=1)
    return min(times), results[0]


def main():
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("| Series | Model | Options | Log-likelihood | Published | CPU seconds | × arch | Warnings |")
    print("|---|---|---|--:|--:|--:|--:|---|")
    for name, count, scale, model, options, published in CASES:
        table = pl.read_csv(TICKS.parent / "daily" / f"{name}.csv").drop("date", strict=False)
        returns = scale * table.to_numpy()[:, :count]
        peer, _ = timed(functools.partial(arch_model(returns[:, 0] / returns[:, 0].std()).fit, disp="off"))
        seconds, found = timed(functools.partial(fit, returns.squeeze(), model, **options))
        figures = f"{found.log_likelihood:.3f} | {published} | {seconds:.2f} | {seconds / peer:.0f}"
        print(
            f"| {name} | `{model}` | {options or ''} | {figures} | {'; '.join(found.warnings)} |", flush=True
        )


if __name__ == "__main__":
    main()
