"""Reading delimited text: finding its dialect, and cutting it into chunks and cells."""
