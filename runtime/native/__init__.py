"""What native code needs around it: a disk cache, structs that Python shares with it, and threads."""
