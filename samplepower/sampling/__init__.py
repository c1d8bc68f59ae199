"""How rows came to be measured: the first-phase design, and the subsample."""
