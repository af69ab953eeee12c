"""An engine's answer with its labels, and the forms in which it is written: JSON, CSV and a table."""
