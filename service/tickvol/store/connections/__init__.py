"""Reaching the servers: addresses, connections, routing by slot, and subscriptions."""
