"""What a game does without a run: its rest points, and fixation. It needs neither solvers nor engine."""
