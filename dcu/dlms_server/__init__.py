"""The door for head-ends that speak standard DLMS over TCP."""
