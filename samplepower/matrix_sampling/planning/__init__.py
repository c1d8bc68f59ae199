"""Forms, power and cheapest designs for a split questionnaire."""
