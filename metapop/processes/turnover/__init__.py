"""[turnover]: subpopulations die out and are founded again."""
