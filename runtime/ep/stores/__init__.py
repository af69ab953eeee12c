"""The stores of EP's Gaussian posterior. The rest of EP knows only `store.Store` and `choice.choose_store`."""
