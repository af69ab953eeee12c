"""The driver of the No-U-Turn sampler, whose kernels `backends/nuts` writes.

| Module | Job |
|---|---|
| `peaks` | climbing from many starts, to find where the chains begin |
| `chains` | running the chains side by side |
| `metric`, `centring` | what is learned from a window of draws and their gradients |
| `warm_up` | the windows |
| `unknowns` | what is recorded of a draw, for the forward program |
| `trace` | the results of the draws that are kept |
| `verdict` | whether those are enough, and what is wrong if not |
| `report` | the answer and its warnings |
| `work` | the budget |
| `driver` | all these in turn |
"""
