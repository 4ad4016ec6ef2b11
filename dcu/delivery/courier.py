"""Delivery to the head-end."""


class Courier:
    pass
