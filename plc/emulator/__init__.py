"""The modem's side of the serial protocols, and the power line behind it."""
