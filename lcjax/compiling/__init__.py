"""Compile once for a machine: programs, and the folder that keeps them between processes."""
