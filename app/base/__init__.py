"""What every feature uses: settings, the database, web plumbing, keys, jobs and the pool."""
