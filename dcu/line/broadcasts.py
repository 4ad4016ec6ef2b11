"""Broadcasts of the time and of tariff calendars."""


class Broadcasts:
    pass
