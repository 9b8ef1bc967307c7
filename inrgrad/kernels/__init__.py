"""The kernels: native wrappers, their plain-torch twins, and the choice between them."""
