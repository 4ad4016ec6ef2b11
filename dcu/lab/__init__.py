"""A simulated substation, for the demo, the tests and head-end developers."""
