"""Webhooks: alerts that are stored with the change that raised them, then signed and sent."""
