"""The list of meters, and the pages of each."""
