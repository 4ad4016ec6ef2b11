"""Keys, frame counters and certificates, and how they are kept."""
