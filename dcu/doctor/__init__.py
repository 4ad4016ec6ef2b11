"""Checking an installation, and saying what to fix. Nothing here changes anything."""
