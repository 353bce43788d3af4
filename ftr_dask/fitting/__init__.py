"""`fit` and its steps, one a file. `pipeline` has them in order."""
