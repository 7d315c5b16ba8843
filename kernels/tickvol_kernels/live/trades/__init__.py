"""From raw trades to bars. `tape` takes each trade through the stages, which are, in order:

    reorder   sorts trades within a window, if the instrument has one
    ids       drops duplicates
    quotes    turns a quote into a price, which goes on as a trade's does
    choice    picks trades or quotes, where an instrument has both
    order     drops late trades, and holds leaps in time
    screen    holds leaps in price
    prices    smooths out bounce
    bars      samples on the instrument's clock
    noise     pools bars until their move stands out from the noise

Bars that were made elsewhere skip all these, and go through `candle_tape` and `candles`.

A constant here is "derived" from a formula, "tuned" on the eight markets of docs/accuracy.md and on simulated
ticks, or "chosen" as a round limit on which results barely depend.
"""
