"""Learning from rows that do not come all at once: later, from a stream, or on a cluster.

Some rows are one factor, a `Message`, on the variables declared outside their loop. So whatever has been learned is a
message (`learned`), an update is a fit that has heard it (`fitting`, `handover`), and batches (`batched`) are sites
that are visited in turn until they agree (`passes`, `visits`). They are read by `stocking`, and wait in a file
(`shelf`) or on Dask's workers (`cluster`).
"""
