"""The concentrator's own update: signed bundles, and installing one so that it can be undone."""
