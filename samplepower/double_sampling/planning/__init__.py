"""Power and cheapest designs for double sampling."""
