"""Firmware: campaigns for the meters, and the concentrator's own update."""
