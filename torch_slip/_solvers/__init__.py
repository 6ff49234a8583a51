"""The solvers, which turn the base optimizer's step into one that ends inside the constraints."""
