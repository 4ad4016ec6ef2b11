"""Power-line modems: they move bytes to and from nodes, and know nothing of DLMS."""
