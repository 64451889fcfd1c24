"""The Archimedean families."""
