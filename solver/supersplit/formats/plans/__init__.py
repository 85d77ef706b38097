"""Treatment plans: other systems' cases in, and weights and doses out."""
