"""Running a compiled message-passing plan on data."""
