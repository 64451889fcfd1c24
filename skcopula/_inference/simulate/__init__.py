"""Draw studies from a model."""
