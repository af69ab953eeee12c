"""The sparse store. `pattern` orders the variables, `factor` does the linear algebra, and `store` serves EP."""
