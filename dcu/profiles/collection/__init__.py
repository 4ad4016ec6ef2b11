"""Visiting meters: their clocks, and the rows that the cache lacks."""
