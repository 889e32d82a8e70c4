"""The Fokker-Planck and Feynman-Kac equations on a given mesh."""
