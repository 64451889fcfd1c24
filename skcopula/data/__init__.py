"""Internal: the validated (time, event) type, reshaping and censoring schemes."""
