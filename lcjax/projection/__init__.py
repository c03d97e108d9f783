"""Step 3: the nearest log-concave function on a lattice, as a shortest path."""
