"""What the estimators minimise with: Gauss-Newton, L-BFGS, a regulariser and priors."""
