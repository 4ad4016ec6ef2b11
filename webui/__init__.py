"""The web UI: pages for field staff, and the same data as JSON for scripts."""
