"""From estimates to what to ship, and what to try next."""
