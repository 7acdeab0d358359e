"""From kernels to figures: chunks, seeds, threads, and moments in log space."""
