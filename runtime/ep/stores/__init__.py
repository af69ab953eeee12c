"""The stores of EP's Gaussian posterior."""
