"""A figure of a fitted surface."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tickvol_kernels.estimation.extras import research
from tickvol_kernels.options.pricing import price_options
from tickvol_kernels.options.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMILES = 6  # Chosen: how many expiries are drawn.
_SDS = np.linspace(-2.5, 2, 91)  # Chosen: the maps' strikes, in at-the-money standard deviations.


def _draw_smile(axes: Any, surface: Surface, expiry: dict[str, Any]) -> None:
    years = expiry["years"]
    quotes = {name: column[surface.quotes["years"] == years] for name, column in surface.quotes.items()}
    strikes = expiry["forward"] * np.exp(quotes["k"])
    axes.vlines(strikes, 100 * quotes["bid_vol"], 100 * quotes["ask_vol"], color="0.6", label="bid to ask")
    axes.plot(strikes, 100 * quotes["mid_vol"], ".", color="0.3", markersize=2)
    dense = np.linspace(strikes.min(), strikes.max(), 300)
    axes.plot(dense, 100 * surface.implied_vol(dense, years), linewidth=1.2, label=surface.method)
    if surface.heston:
        p = surface.heston.parameters
        heston = price_options("heston", p, strike=dense, years=years, forward=expiry["forward"])
        axes.plot(dense, 100 * heston.implied_vol, "--", linewidth=1, label="Heston")
    axes.set(title=f"{365 * years:,.1f} days", xlabel="Strike", ylabel="Implied volatility, %")


def plot_surface(surface: Surface) -> "Figure":
    """Some smiles over their quotes, the term structure, and maps of implied and local volatility."""
    figure = research("matplotlib.figure", "plots").Figure(figsize=(14, 11), layout="constrained")
    years, atm, variances = np.array(
        [(each["years"], each["atm_vol"], each["implied_variance"]) for each in surface.expiries]
    ).T
    shown = np.unique(np.linspace(0, len(years) - 1, _SMILES).round().astype(int))
    rows = 1 + (len(shown) + 2) // 3
    for place, row in enumerate(shown, 1):
        _draw_smile(figure.add_subplot(rows, 3, place), surface, surface.expiries[row])
    figure.axes[0].legend()

    term = figure.add_subplot(rows, 3, 3 * rows - 2)
    term.plot(365 * years, 100 * atm, ".-", label="at the money")
    term.plot(365 * years, 100 * np.sqrt(variances / years), ".-", label="by the VIX method")
    term.set(title="Term structure", xlabel="Days", ylabel="Volatility, %", xscale="log")
    term.legend()

    times = np.geomspace(years[0] / 2, years[-1], 120)[:, None]
    forwards = surface.forward(times)
    strikes = forwards * np.exp(_SDS * surface.implied_vol(forwards, times) * np.sqrt(times))
    for place, (title, at) in enumerate({"Implied": surface.implied_vol, "Local": surface.local_vol}.items()):
        axes, vols = figure.add_subplot(rows, 3, 3 * rows - 1 + place), 100 * at(strikes, times)
        mesh = axes.pcolormesh(365 * times[:, 0], _SDS, vols.T, vmax=np.nanquantile(vols, 0.99))
        axes.set(title=f"{title} volatility, %", xlabel="Days", xscale="log")
        axes.set_ylabel("Standard deviations from the forward")
        figure.colorbar(mesh, extend="max")
    return figure
