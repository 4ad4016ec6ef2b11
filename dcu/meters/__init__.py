"""Meters: their families, the registry, and the one way to reach them."""
