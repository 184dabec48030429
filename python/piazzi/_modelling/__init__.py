"""A problem and what it is made of: blocks, costs, losses and manifolds."""
