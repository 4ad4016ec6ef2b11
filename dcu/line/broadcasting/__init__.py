"""Orders for all meters at once: the time, tariff calendars and emergencies."""
