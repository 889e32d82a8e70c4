"""The nonlinear equations of relaxation and resampling, for infinitely many subpopulations in one cell."""
