"""Volatility models, filters and estimators: arrays in, arrays out.

Only the names in `__all__` are public. Each loads on first use, since numba is slow to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tickvol_kernels.estimation.compare import Comparison as Comparison
    from tickvol_kernels.estimation.compare import compare as compare
    from tickvol_kernels.estimation.diagnostics import Diagnostics as Diagnostics
    from tickvol_kernels.estimation.diagnostics import diagnose as diagnose
    from tickvol_kernels.estimation.interface import ConvergenceWarning as ConvergenceWarning
    from tickvol_kernels.estimation.interface import Fit as Fit
    from tickvol_kernels.estimation.leverage import Leverage as Leverage
    from tickvol_kernels.estimation.leverage import leverage as leverage
    from tickvol_kernels.estimation.plots import plot as plot
    from tickvol_kernels.estimation.plots import plot_leverage as plot_leverage
    from tickvol_kernels.estimation.registry import fit as fit
    from tickvol_kernels.filters.general import StateEstimates as StateEstimates
    from tickvol_kernels.filters.general import filter_state_space as filter_state_space
    from tickvol_kernels.filters.interface import FilterResult as FilterResult
    from tickvol_kernels.filters.interface import Forecast as Forecast
    from tickvol_kernels.filters.interface import Smoothed as Smoothed
    from tickvol_kernels.filters.registry import run_filter as run_filter
    from tickvol_kernels.filters.registry import run_forecast as run_forecast
    from tickvol_kernels.filters.registry import smooth as smooth
    from tickvol_kernels.filters.state_space import StateSpace as StateSpace
    from tickvol_kernels.models import simulate as simulate
    from tickvol_kernels.models.interface import Simulation as Simulation
    from tickvol_kernels.options.calibration import HestonCalibration as HestonCalibration
    from tickvol_kernels.options.calibration import calibrate_heston as calibrate_heston
    from tickvol_kernels.options.plots import plot_surface as plot_surface
    from tickvol_kernels.options.pricing import ImpliedVols as ImpliedVols
    from tickvol_kernels.options.pricing import OptionPrices as OptionPrices
    from tickvol_kernels.options.pricing import implied_vol as implied_vol
    from tickvol_kernels.options.pricing import price_options as price_options
    from tickvol_kernels.options.surface import Surface as Surface
    from tickvol_kernels.options.surface import fit_surface as fit_surface

_HOMES = {
    "simulate": "models",
    "Simulation": "models.interface",
    "run_filter": "filters.registry",
    "run_forecast": "filters.registry",
    "smooth": "filters.registry",
    "FilterResult": "filters.interface",
    "Forecast": "filters.interface",
    "Smoothed": "filters.interface",
    "StateSpace": "filters.state_space",
    "StateEstimates": "filters.general",
    "filter_state_space": "filters.general",
    "fit": "estimation.registry",
    "Fit": "estimation.interface",
    "ConvergenceWarning": "estimation.interface",
    "compare": "estimation.compare",
    "Comparison": "estimation.compare",
    "diagnose": "estimation.diagnostics",
    "Diagnostics": "estimation.diagnostics",
    "plot": "estimation.plots",
    "leverage": "estimation.leverage",
    "Leverage": "estimation.leverage",
    "plot_leverage": "estimation.plots",
    "HestonCalibration": "options.calibration",
    "calibrate_heston": "options.calibration",
    "plot_surface": "options.plots",
    "ImpliedVols": "options.pricing",
    "OptionPrices": "options.pricing",
    "implied_vol": "options.pricing",
    "price_options": "options.pricing",
    "Surface": "options.surface",
    "fit_surface": "options.surface",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
