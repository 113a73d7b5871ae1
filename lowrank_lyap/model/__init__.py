"""Systems, noise operators, observations, and solutions with their saved form."""
