"""How to fit weighted rows, and each row's influence on the estimate."""
