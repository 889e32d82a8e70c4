"""Whether, and how soon, one invader takes over a finite subpopulation. All is kept as logs."""
