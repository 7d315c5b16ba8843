"""The REST routes, and what they read from the store."""
