"""An experiment's results, kept fresh for pollers and for its guardrails."""
