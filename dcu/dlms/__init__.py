"""DLMS/COSEM for both roles, without I/O and without a clock."""
