"""The unit's settings. Anybody who is logged in may see them, and administrators change them."""
