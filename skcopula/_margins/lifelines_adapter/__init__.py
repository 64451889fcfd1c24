"""Take lifelines fitters as margins, and hand margins out as lifelines fitters."""
