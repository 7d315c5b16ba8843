"""The embedded Valkey server: running it, checking its files, and backups."""
