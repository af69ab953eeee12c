"""One folder per way of answering, and the code generator that they share."""
