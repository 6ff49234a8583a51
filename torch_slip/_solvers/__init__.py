"""The solvers, which turn the base optimizer's step into one that ends inside the constraints.

``_protocol.py`` has their interface, and ``_step/__init__.py`` explains the symbols.

- ``Projection`` takes the built-in sets that have a cheap projection, such as boxes and balls.
- ``OneOutput`` takes a single callable with a single output. It is the closest to the paper.
- ``Corrector`` takes all other callables, with any built-in sets on the same parameters.
- ``Interior`` takes linear constraints, cones, and overlapping sets that have a Jacobian.

The solver for ``Expected`` is in ``_expected``.
"""
