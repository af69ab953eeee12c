"""The binder: the model's own native code, which runs the program once on the data and writes its sites into tables.

It evaluates what the data decides, and carries random reals as linear forms. So every check on the data happens here,
and the sweeps, which are the same for every model, can trust their tables.
"""
