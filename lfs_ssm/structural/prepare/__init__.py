"""From a specification and a survey to a standardised sample."""
