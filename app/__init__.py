"""The Mixwell service. Only `python -m app`, `app.main.app` and `app.main.create_app` are public."""
