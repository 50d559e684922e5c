"""The database: connections, column types, paging and migrations. It knows no feature."""
