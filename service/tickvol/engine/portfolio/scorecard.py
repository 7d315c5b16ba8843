"""Scores a book's forecasts against its profit and loss, beside a RiskMetrics rival."""

import math
from typing import Any

from tickvol.engine.state import Array
from tickvol.messages import RiskScore
from tickvol_kernels.live.portfolio.pairs import SPANS
from tickvol_kernels.live.portfolio.samples import STEP_NS
from tickvol_kernels.live.records import FLOAT, INT, SECOND, layout

_MEMORY = 1_000  # Chosen, in forecasts.
_RISKMETRICS_DECAY = 0.94  # The published value.
_RIVAL_WARM_UP = 10  # Chosen: the returns that the rival sees before it is compared.

SCORE = layout(
    ("variance", FLOAT),  # the open forecast, in currency squared; 0 if there is none
    ("value_at_risk", FLOAT, (2,)),  # its 95% and 99% figures
    ("forecasts", INT),  # scored so far
    ("breaches", FLOAT, (2,)),  # the recent share of losses beyond each figure
    ("bias", FLOAT),  # the recent mean of squared profit and loss over the forecast variance
    ("rival", FLOAT),  # RiskMetrics' variance of the return on gross value
    ("loss", FLOAT),  # the recent mean QLIKE loss less the rival's
)


def score(state: Any, profit: float, gross: float) -> None:
    """Scores the open forecast of one SCORE record. `gross` is the sum of the positions' sizes."""
    state["forecasts"] += 1
    count, variance, square = state["forecasts"], state["variance"] / gross**2, (profit / gross) ** 2
    weight = 1 / min(count, _MEMORY)
    state["breaches"] += weight * ((-profit > state["value_at_risk"]) - state["breaches"])
    state["bias"] += weight * (square / variance - state["bias"])
    if count > _RIVAL_WARM_UP and (rival := state["rival"]) > 0:
        excess = math.log(variance / rival) + square / variance - square / rival
        state["loss"] += (excess - state["loss"]) / min(count - _RIVAL_WARM_UP, _MEMORY)
    state["rival"] += max(1 - _RISKMETRICS_DECAY, 1 / count) * (square - state["rival"])


def report(states: Array) -> list[RiskScore]:
    """A line for each span that has been scored."""
    return [
        RiskScore(
            span * STEP_NS / SECOND,
            int(state["forecasts"]),
            float(state["loss"]) if state["forecasts"] > _RIVAL_WARM_UP else None,
            float(state["breaches"][0]),
            float(state["breaches"][1]),
            float(state["bias"]),
        )
        for span, state in zip(SPANS, states, strict=True)
        if state["forecasts"]
    ]
