"""Step 3: the nearest log-concave distribution on a lattice, as a shortest path."""

from lcjax.steps.projection.lattice import check_eps, default_eps
from lcjax.steps.projection.nearest import project, project_pilot

__all__ = ["check_eps", "default_eps", "project", "project_pilot"]
