"""The service's engine run over recorded ticks, with no server."""
