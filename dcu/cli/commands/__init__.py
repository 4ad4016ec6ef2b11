"""A module for each command, or group of verbs. Only the one in use is loaded."""
