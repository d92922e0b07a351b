"""Alembic migrations of the catalog. They run when it is opened."""
