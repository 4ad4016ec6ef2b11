"""The ways to a meter: the power line, TCP, and buses with HDLC or IEC 62056-21."""
