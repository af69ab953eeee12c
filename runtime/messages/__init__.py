"""What the drivers of EP and VMP share: messages between batches of rows, and the test of convergence."""
