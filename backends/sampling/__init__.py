"""The samplers. A whole program, first-order or not, is compiled from inlined ANF to one native module.

`machine` describes its values and state, `expressions` and `randomness` write the code of each form, and `runs` puts
the loops of `importance` and `metropolis` around it. `driver` runs those, and `samples` reads the `rows` they write.
"""
