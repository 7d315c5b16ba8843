"""What workers commit to a partition, and the ways to read or change it."""
