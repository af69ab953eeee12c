"""The formulas of each distribution."""
