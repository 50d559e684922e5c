"""Guardrails on running experiments: what breaks one, the alerts, and the monitor that raises them."""
