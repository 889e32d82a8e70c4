"""The model's equations, solved without sampling, and its rest points. Nothing here imports numba or Mesa."""

EQUATIONS = ("fokker-planck", "feynman-kac", "replicator-mutator")
