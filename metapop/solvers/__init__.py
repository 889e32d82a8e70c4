"""The model's equations, solved without sampling. Nothing here imports numba or Mesa."""

EQUATIONS = ("fokker-planck", "feynman-kac", "replicator-mutator", "master")


def equation_for(asked: str, is_finite: bool) -> str:
    """The forward equation of finite subpopulations is the master equation."""
    return "master" if is_finite and asked == "fokker-planck" else asked
