"""The configuration file, and the reading of TOML files that people edit."""
