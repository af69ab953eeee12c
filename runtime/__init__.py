"""What a compiled model needs in order to run. It imports NumPy and llvmlite, and never the compiler."""
