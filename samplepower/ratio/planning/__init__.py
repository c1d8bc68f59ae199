"""Power and optimal designs for a ratio of means."""
