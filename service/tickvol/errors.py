"""The errors that tickvol raises on purpose."""

__all__ = ["StateError", "TickvolError"]


class TickvolError(Exception):
    """A fault that the user can mend. Its text is one line that names the cause."""


class StateError(TickvolError):
    """Stored state that is damaged, or from a newer version. It must not be overwritten."""
