"""The traffic with meters, for people to look at. Nothing leaves this package with a password or key in it."""
