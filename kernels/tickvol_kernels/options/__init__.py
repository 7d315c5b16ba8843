"""European options: prices, implied volatility, and surfaces fitted to a chain of quotes.

Throughout, k = ln(strike / forward), and a value is the undiscounted price of the out-of-the-money option
as a fraction of the forward. Values carry no intrinsic part, so small ones keep their precision.
"""
