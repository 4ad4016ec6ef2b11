"""Microchip's PRIME base-node modem, from the host's side."""
