"""Sites without a closed form. A *curve* is a function of one or two linear forms, and is integrated by quadrature.

Every continuous variable is Gaussian to the stores. One with another prior has a curve for that prior, and where it is
used as a scale or a probability, the Gaussian is its logarithm or its log odds.
"""
