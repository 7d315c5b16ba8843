"""Algorithms that filter or smooth a whole series. `registry` lists them."""
