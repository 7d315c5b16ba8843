"""Forecasts in calendar time: the weekly pattern, the opening hours, and the slow levels of variance.

state       the records
hours       when the market is expected to trade, and what a trading day is
pattern     learns the hours and the shape of the day and week, once a day
levels      learns how today's variance compares with the pattern, every five minutes
scheduled   releases and earnings
answer      a forecast for any horizon from any time
tails       learns the quantiles
stage       takes each bar through these
"""
