"""Functional systems: from runs to tensors, and from a fit to tables, maps and figures."""
