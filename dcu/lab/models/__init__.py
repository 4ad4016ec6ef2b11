"""The kinds of simulated meter.

Each is built from its own specification and never from the daemon's family file, so a mistake in that file shows.
"""
