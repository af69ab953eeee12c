"""What a compiled model needs in order to run. Only `generated.compiled` reaches up to the compiler."""
