"""How a planned study enrols, inspects and censors its members."""
