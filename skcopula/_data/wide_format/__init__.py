"""Tables with one row per cluster."""
