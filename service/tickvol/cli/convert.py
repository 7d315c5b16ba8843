from tickvol.cli.support.files import (
    FileOptions,
    Out,
    TickFiles,
    check_outputs,
    open_ticks,
    tick_options,
    write_table,
)


@tick_options
def command(files: TickFiles, out: Out = None, *, options: FileOptions) -> None:
    """Print tick files as they were understood: ts_ns,symbol,price,size, in time order."""
    import polars as pl

    check_outputs(files, out)
    with open_ticks(files, options) as ticks:
        frames = (
            pl.DataFrame(
                {
                    "ts_ns": batch.records["ts_ns"],
                    "symbol": pl.Series(batch.symbols).gather(batch.records["symbol"]),
                    "price": batch.records["price"],
                    "size": batch.records["size"],
                }
            )
            for batch in ticks
        )
        write_table(frames, out)
