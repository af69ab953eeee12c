"""The representations of a program (typed ANF, Imp and the factor graph), and the tables that they share."""
