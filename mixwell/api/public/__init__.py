"""What `import mixwell` offers: the functions, the reports that they return, and how those are shown."""
