"""Results that have no closed form, which are computed from joint draws of the unknowns.

A model's graph is separated into the part that an engine fits and a *forward program*. The fitted part has the
observations and the unknowns that they depend on. The forward program takes one draw of those unknowns, and runs the
rest of the model as ordinary code. So a result never changes the fit or the evidence.

| Module | Job |
|---|---|
| `closed_forms` | which results message passing answers rightly by itself |
| `separation` | the two graphs |
| `kernel`, `draws` | the forward program as native code |

`runtime/forward` runs that code, and summarises its draws.
"""
