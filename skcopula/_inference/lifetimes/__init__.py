"""Which lifetime is asked about, and which summary of it."""
