"""Compiling, SIMD, random numbers, and checks on arguments."""
