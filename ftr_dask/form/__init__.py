"""What a model is: how coefficients and modes give a field. All else asks its `Form`."""
