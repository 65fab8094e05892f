"""What knows nothing of FUSION: errors, kernels, random streams, settings and storage."""
