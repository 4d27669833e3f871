"""Tensors in any layout (dense, masked, sparse, sharded): their contractions, and their memory.

Letters for shapes: S starts, B tensors, M = S·B members, I rows of a factor, R the rank, and
W = S·R, the columns that one GEMM takes.
"""
