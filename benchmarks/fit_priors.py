"""Fit the weights from which every instrument's forecasts start, and check them on markets left out.

    python -m benchmarks.fit_priors [--folder FOLDER]

It prints the two lists in `tickvol_kernels/live/forecast/priors.py`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.scoring import MARKETS, TICKS, Trial, load
from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol_kernels.live.forecast.horizons import VARIANCE
from tickvol_kernels.live.forecast.measures import TERMS, VARIANCES
from tickvol_kernels.live.records import HORIZONS

_MOST_MARKS = 3_000
_LARGEST_SURPRISE = (
    30.0  # Beyond this the loss grows as a logarithm, so that one release cannot set a weight.
)
_NEUTRAL = np.array([*np.log([0.25, 0.12, 0.5, *[0.063] * (VARIANCES - 3)]), *[0.0] * (TERMS - VARIANCES)])
_PULL = 1e-2


def published_terms(forecast, h):
    """One horizon's terms, scaled by what the engine then does about bounce and the price grid."""
    terms, weights = (forecast["horizons"][h][name].copy() for name in ("terms", "weights"))
    blended = terms[:VARIANCES] @ weights[:VARIANCES] * np.exp(terms[VARIANCES:] @ weights[VARIANCES:])
    terms[:VARIANCES] *= forecast["term_structure"][VARIANCE, h] / blended if blended > 0 else 0.0
    return terms


def sample(records, seconds):
    """The terms of the forecast at each mark, the squared returns that followed, and the sample's weight."""
    trial = Trial.of(records, seconds, marks_a_horizon=5 if seconds >= 300 else 1)
    chosen = np.sort(np.random.default_rng(0).permutation(len(trial.marks))[:_MOST_MARKS])
    engine, done, terms = Engine(lambda _: InstrumentSettings()), 0, []
    for mark, reached in zip(
        trial.marks[chosen], np.searchsorted(records["ts_ns"], trial.marks[chosen]), strict=True
    ):
        engine.process(TickBatch(["market"], records[done:reached]))
        engine.process(TickBatch(["market"], np.array([(mark, 0, 0, 0, 0, Kind.CLOCK)], RECORD)))
        state = engine._state.arrays
        # A horizon shorter than the bar has no terms of its own.
        usable = engine.activity(["market"])["bar_size"][0] <= trial.horizon_ns
        terms.append(published_terms(state["forecast"][0], HORIZONS.index(seconds)) * usable)
        done = reached
    terms = np.array(terms)
    usable = terms[:, 0] > 0
    independent = len(trial.marks) / (5 if seconds >= 300 else 1)
    return terms[usable], trial.returns[chosen][usable] ** 2, min(1.0, np.sqrt(independent / 1_500))


def forecasts(theta, terms):
    total = terms[:, :VARIANCES] @ np.exp(theta[:VARIANCES])
    return total * np.exp(terms[:, VARIANCES:] @ theta[VARIANCES:]), total


def fit(samples):
    terms, squares = (np.concatenate([each[column] for each in samples]) for column in (0, 1))
    weights = np.concatenate([np.full(len(each[1]), each[2] / len(each[1])) for each in samples])
    weights /= weights.sum()

    def loss_and_gradient(theta):
        variances, total = forecasts(theta, terms)
        ratios, moved = squares / variances, theta - _NEUTRAL
        held = np.minimum(ratios, _LARGEST_SURPRISE)
        losses = (
            np.log(variances) + held + _LARGEST_SURPRISE * np.log(np.maximum(ratios / _LARGEST_SURPRISE, 1))
        )
        slopes = np.column_stack(
            [terms[:, :VARIANCES] * np.exp(theta[:VARIANCES]) / total[:, None], terms[:, VARIANCES:]]
        )
        return weights @ losses + _PULL * moved @ moved / 2, (weights * (1 - held)) @ slopes + _PULL * moved

    return minimize(loss_and_gradient, _NEUTRAL, jac=True, method="L-BFGS-B").x


def loss(theta, terms, squares):
    variances, _ = forecasts(theta, terms)
    return np.mean(np.log(variances) + squares / variances)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=TICKS)
    folder = parser.parse_args().folder
    samples = {}
    for name, seconds in MARKETS.items():
        records = load(name, folder=folder)
        samples[name] = {
            span: sample(records, span) for span in ((15, 60, 300) if seconds == 60 else (60, 300, 900))
        }
    theta = fit([each for spans in samples.values() for each in spans.values()])
    print("_WEIGHTS =", np.exp(theta[:VARIANCES]).round(3).tolist())
    print("_SLOPES =", theta[VARIANCES:].round(3).tolist())

    print("\nLoss added when a market is left out of the fit:")
    for name, seconds in MARKETS.items():
        others = fit([each for other, spans in samples.items() if other != name for each in spans.values()])
        terms, squares, _ = samples[name][seconds]
        print(f"{name:10}{loss(others, terms, squares) - loss(theta, terms, squares):+.3f}")


if __name__ == "__main__":
    main()
