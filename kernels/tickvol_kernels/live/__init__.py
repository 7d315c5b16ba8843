"""The live pipeline's stages, in the order that a tick meets them.

    trades/      duplicates, order, bad prints, bounce and noise; trades become bars
    local_time   clock changes
    season       the time of day
    factors/     the Gaussian filter, which learns the model's parameters
    filters/     the particle filter, and any others that an instrument asks for
    forecast/    the level, and a forecast for each horizon
    week/        the weekly pattern and hours, and forecasts in calendar time
    sequence     numbers the messages

`stages` lists those that every instrument has. `records` has the rows that pass between them.
"""
