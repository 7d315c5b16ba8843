"""From filtered levels to forecasts: horizons, quantiles and online learning."""
