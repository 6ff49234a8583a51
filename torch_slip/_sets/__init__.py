"""What the built-in constraints are made of: the ``Block`` protocol and shared mathematics."""
