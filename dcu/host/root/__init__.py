"""The root helper: its socket, and the fixed verbs that change the machine."""
