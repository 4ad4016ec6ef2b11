"""DCSAP, the head-end's protocol: framing, server and client."""
