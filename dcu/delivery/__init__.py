"""Pushes what is collected, and alarms, to a head-end that speaks standard DLMS."""
