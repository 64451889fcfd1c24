"""Read any container into columns, and columns into numbers and lifetimes."""
