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
    """Print tick files as they were understood: ts_ns,symbol,price,size, in time order.

    Quotes and bars add their own columns. A quote's price is its mid, and a bar's is its close, at its end.
    """
    check_outputs(files, out)
    with open_ticks(files, options, exact=True) as ticks:
        write_table(ticks.frames(), out)
