"""Talking DLMS over a link: opening an association, securing it, and each round trip."""
