"""The loop, on the host: stopping, members, progress, checkpoints and the best start."""
