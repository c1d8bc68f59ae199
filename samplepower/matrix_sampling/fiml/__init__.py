"""Full-information maximum likelihood."""
