"""The initial law ρ₀, and drawing from it."""
