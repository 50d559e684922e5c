"""`mixwell demo`: a study of simulated viewing sessions."""
