"""IEC 62056-21: its messages, and what a readout means. No I/O and no clock."""
