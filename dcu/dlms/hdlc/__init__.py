"""HDLC as DLMS uses it: frame type 3, normal response mode, modulo 8, a window of one. The caller keeps time."""
