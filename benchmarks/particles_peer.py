"""The `particles` package's side of the comparison. It runs in its own environment, which has NumPy 1.

Reads the task as JSON on standard input, and prints the filtered means and each path's CPU seconds as JSON.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors, state_space_models


def filtered_means(model, returns, count):
    bootstrap = state_space_models.Bootstrap(ssm=model, data=returns)
    run = particles.SMC(fk=bootstrap, N=count, resampling="systematic", collect=[collectors.Moments()])
    run.run()
    return [float(moments["mean"]) for moments in run.summaries.moments]


def main():
    task = json.load(sys.stdin)
    values = task["parameters"]
    # That package calls the persistence rho, and the leverage phi.
    model = state_space_models.StochVolLeverage(
        mu=values["mu"], rho=values["phi"], sigma=values["sigma"], phi=values["rho"]
    )
    np.random.seed(0)
    filtered_means(model, task["returns"][0][:100], task["particles"])  # Compiles its resampler.
    means, seconds = [], []
    for returns in task["returns"]:
        started = time.process_time()
        means.append(filtered_means(model, returns, task["particles"]))
        seconds.append(time.process_time() - started)
    json.dump({"means": means, "seconds": seconds}, sys.stdout)


if __name__ == "__main__":
    main()
