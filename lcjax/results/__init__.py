"""What the estimators return, and what a result can say of fresh values."""
