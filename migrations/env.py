"""Run by `app.base.db.migrate`, inside its transaction: so an upgrade happens whole or not at all."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], transactional_ddl=True, render_as_batch=True
)
context.run_migrations()
