"""How often an engine keeps the promise of `checked`, on generated models with simulated data.

    python -m benchmarks.calibration

A *class* of models is a function from a random generator and a number of rows to a `Problem`, which carries its own
truth. To add one, write that function and list it in `classes.py`. No truth may use any of Funfer's code.
"""
