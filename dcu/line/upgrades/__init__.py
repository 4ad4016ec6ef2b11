"""Upgrades of the meters' PRIME modems."""
