"""The nonlinear equations of mixing and turnover, for infinitely many subpopulations in one cell."""
