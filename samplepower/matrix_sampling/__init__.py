"""Regression when each respondent answers only some of the questions."""
