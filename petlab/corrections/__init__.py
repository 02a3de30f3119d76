"""The factors and the background of the model."""
