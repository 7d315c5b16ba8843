"""Option chains in files: Cboe's quote table, Deribit's records, or plain columns."""

from tickvol.sources.chains.reader import Chain, read_chain

__all__ = ["Chain", "read_chain"]
