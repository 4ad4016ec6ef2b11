"""Firmware: the meters', their modems', and the concentrator's own."""
