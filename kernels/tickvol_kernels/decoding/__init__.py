"""Text to tick records, compiled. It reads only the usual forms, and declines all others."""
