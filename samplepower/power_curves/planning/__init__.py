"""Power and cheapest cluster samples for a survey test."""
