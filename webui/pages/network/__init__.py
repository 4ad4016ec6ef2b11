"""The power line: its topology, who may join, keys, and the trace."""
