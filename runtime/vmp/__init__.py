"""Running variational message passing. Each step sets one group of variables to its best, so the bound never falls."""
