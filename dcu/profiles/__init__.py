"""Collecting the meters' profiles and logs, and the cache that holds them."""
