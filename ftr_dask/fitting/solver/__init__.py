"""The alternating Gauss–Newton solver, and the objectives that it minimises."""
