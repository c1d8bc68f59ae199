"""Double sampling for binary and count outcomes, and for costly predictors."""
