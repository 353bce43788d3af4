"""The equations on a model: Galerkin projection, time stepping and hyper-reduction."""
