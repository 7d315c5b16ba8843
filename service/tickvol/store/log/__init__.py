"""The tick log: admitting, appending and following its entries."""
