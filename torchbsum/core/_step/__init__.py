"""One step, on the device: which blocks move, and how far."""
