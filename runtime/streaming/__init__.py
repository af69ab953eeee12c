"""Learning from rows that do not come all at once: later, from a stream, or on a cluster.

The likelihood of some rows is one factor on the variables declared outside their loop, and a `Message` approximates it.
The rest of the model, without any observed rows, is the *base*.

| Module | Job |
|---|---|
| `batch_update` | fits some rows given the message of all the others, to find their own |
| `checkpoint`, `resume` | keep the message of all the rows so far, and carry on from it |
| `cases` | keeps a message for each value of the shared discrete unknowns, and mixes their answers |
| `format_1`, `adapting` | make an earlier file, or a program with other results, fit that message |
| `batched`, `batch_ep` | treat each batch as one site of EP, and update them in turn until they agree |
| `batch_reader` | cuts the inputs into batches |
| `batch_store`, `spool`, `cluster` | keep the batches in a temporary file, or on Dask's workers |
"""
