"""An engine's answer with its labels, its intervals and draws, and the forms in which it is written or converted."""
