"""Drawing a factor graph, for `funfer show`."""
