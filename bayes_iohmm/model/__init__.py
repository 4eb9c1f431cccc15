"""The wear model: parameters, kernels and simulation."""
