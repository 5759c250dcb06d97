"""Models that HART is compared with."""
