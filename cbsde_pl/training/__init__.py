"""The Lightning modules and the backward induction that fits them."""
