"""The formulas of each distribution. `record.py` says what a record must have, and `table.py` lists them all."""
