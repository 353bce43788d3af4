"""Choose each estimator and its hyperparameters, by cross-validation on a subsample."""
