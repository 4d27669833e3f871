"""One decomposition on several processes, through `torch.distributed`."""
