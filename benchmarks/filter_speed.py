"""The filters' speed beside their baselines: python -m benchmarks.filter_speed

The `particles` package needs NumPy 1, so the first run installs it into .venv-particles.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tickvol_kernels import run_filter, simulate
from tickvol_kernels.filters import gaussian
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.standard import standardise
from tickvol_kernels.models import find_model

PARAMETERS = {"mu": 0.25, "phi": 0.975, "sigma": 0.025**0.5, "rho": -0.8}
PARTICLES, STEPS, PATHS, REPEATS = 1024, 2000, 10, 10
HERE = Path(__file__).parent


def peer_python():
    python = HERE.parent / ".venv-particles" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", python.parents[1]], check=True)
    install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", python]
    subprocess.run([*install, "particles==0.4", "numpy<2"], check=True)
    return python


def cpu_seconds(work, *arguments):
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


def particle_table():
    """Both filter `jpr`, the leverage model that the package ships. Ours also runs its gate and CUSUM."""
    paths = [simulate("jpr", PARAMETERS, STEPS, seed=seed) for seed in range(PATHS)]
    returns, truth = [path.returns for path in paths], np.array([path.log_variance for path in paths])
    exact = np.array([run_filter(each, "jpr", PARAMETERS, method="grid").log_variance for each in returns])

    def ours(series, count):
        return run_filter(series, "jpr", PARAMETERS, method="particle", particles=count).log_variance

    def timings(count):
        return [cpu_seconds(ours, each, count) for each in returns * REPEATS]

    task = {"parameters": PARAMETERS, "particles": PARTICLES, "returns": np.array(returns).tolist()}
    command, counts = [peer_python(), HERE / "_particles_peer.py"], (PARTICLES, PARTICLES // 4)
    means = {count: [ours(each, count) for each in returns] for count in counts}
    # Ours is timed on both sides of the peer, so that a change in the machine's pace touches both.
    before = {count: timings(count) for count in counts}
    peer = json.loads(subprocess.check_output(command, input=json.dumps(task).encode()))
    rows = [("`particles` 0.4", PARTICLES, peer["seconds"], peer["means"])]
    rows += [("`particle`", count, before[count] + timings(count), means[count]) for count in counts]
    print("| Filter | Particles | ns a particle-step | Speed | RMSE from the truth | RMSE from `grid` |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, count, taken, found in rows:
        cost, speed = np.median(taken) / STEPS / count * 1e9, np.median(peer["seconds"]) / np.median(taken)
        errors = " | ".join(f"{np.sqrt(np.mean((found - other) ** 2)):.3f}" for other in (truth, exact))
        print(f"| {name} | {count:,} | {cost:.1f} | {speed:.0f}× | {errors} |")


def gaussian_table():
    """The compiled loops alone, without the checks and conversions that both share."""
    returns = simulate("svl2", PARAMETERS, 200_000).returns
    arguments = standardise(Problem(find_model("svl2"), PARAMETERS, returns))
    loops = gaussian._linear, gaussian._within_step
    linear, quadrature = np.median([[cpu_seconds(loop, *arguments) for loop in loops] for _ in range(41)], 0)
    print("| `svl2` | ns a step | Cost |\n|---|--:|--:|")
    for name, seconds in ("gaussian-linear", linear), ("gaussian", quadrature):
        print(f"| `{name}` | {seconds / len(returns) * 1e9:.0f} | {seconds / linear:.1f}× |")


if __name__ == "__main__":
    particle_table()
    print()
    gaussian_table()
