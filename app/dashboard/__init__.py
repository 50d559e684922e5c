"""Pages for people. Views call the features' services, as the API's routes do."""
