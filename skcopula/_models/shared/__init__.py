"""What the estimators share: storage, input, results, predictions and display."""
