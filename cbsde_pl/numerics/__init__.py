"""Networks, sampling and the facelift search: torch, without Lightning."""
