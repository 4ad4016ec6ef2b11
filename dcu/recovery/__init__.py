"""Backup, restore, and carrying on safely from data that is older than what the world has seen."""
