"""Generated programs, on which every semantics, pass and engine must agree. See docs/testing.md."""
