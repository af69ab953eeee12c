"""Facts about a program, and the checkers of each stage's invariants. Nothing here rewrites a program."""
