"""The layouts that a tensor can have (dense, masked, sparse, sharded), behind one interface.

Letters for shapes: S starts, B tensors, M = S·B members, I rows of a factor, R the rank, and
W = S·R, the columns that one GEMM takes.
"""
