"""The binned log score, which ranks any two models."""
