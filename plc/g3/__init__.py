"""Microchip's G3-PLC and Hybrid coordinator modem with Harmony firmware, from the host's side."""
