"""LLVM IR from Python functions, by tracing them."""
