"""From typed ANF to Imp."""
