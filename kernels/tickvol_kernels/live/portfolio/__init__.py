"""The stage across instruments: samples on one grid, correlations of pairs, and a book's tails."""
