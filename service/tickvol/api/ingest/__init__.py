"""Ticks in: frames are decoded, checked, stored and acknowledged."""
