"""Kernels as machine code, through LLVM, with one path per vector lane."""
