"""Portfolios, as a second stage with no I/O: `Sampler`, then `Aligner`, then `Book`, whose `View` answers."""

from tickvol.engine.portfolio.aligner import Aligner
from tickvol.engine.portfolio.book import Book
from tickvol.engine.portfolio.sampler import Sampler, warm_up
from tickvol.engine.portfolio.samples import Samples
from tickvol.engine.portfolio.view import View
from tickvol_kernels.live.portfolio.samples import STEP_NS

__all__ = ["STEP_NS", "Aligner", "Book", "Sampler", "Samples", "View", "warm_up"]
