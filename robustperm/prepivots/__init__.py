"""Replace a statistic by its estimated tail probability (Fogarty 2021)."""
