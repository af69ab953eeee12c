"""Native code for the values that the data decides, and the heap that holds them."""
