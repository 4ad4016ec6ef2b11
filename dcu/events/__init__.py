"""The concentrator's event list."""
