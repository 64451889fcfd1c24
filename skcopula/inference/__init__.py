"""Internal: fitting, variances and prediction. No family is known here by name."""
