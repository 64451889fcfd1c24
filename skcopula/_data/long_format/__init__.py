"""Tables with one record per member."""
