"""The distribution of a lifetime, as users ask about it."""
