"""The shared vocabulary: tick batches, the binary frame, spans, calendars and instrument settings."""
