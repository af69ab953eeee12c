"""Running a model's binder on the data."""
