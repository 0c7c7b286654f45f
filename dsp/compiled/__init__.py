"""What kernels are built from: the decorators, vectors and small matrices."""
