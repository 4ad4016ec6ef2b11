"""The operating system: time, network, services, inputs, and the root helper."""
