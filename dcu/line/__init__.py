"""The power line as a network: who may join, what its modem keeps, and how it is doing."""
