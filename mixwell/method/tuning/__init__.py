"""From a model and a plan to the design with the least error."""
