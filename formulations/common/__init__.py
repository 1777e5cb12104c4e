"""What the estimators share. None of them imports another."""
