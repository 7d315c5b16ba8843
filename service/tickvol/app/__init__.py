"""Puts a process together from its roles."""
