"""Nonlinear sites: the factors that have no closed form, which EP integrates by quadrature.

Such a site is a function of one or two linear forms of the Gaussian variables. A logistic likelihood has one, the log
odds. A Gaussian likelihood with an unknown scale has two, the residual and the log scale.

    extract       rewrites a graph so that every nonlinear operation lies inside a site
    expressions   what a site computes
    algebra       builds and simplifies those expressions
    priors        turns draws and densities into sites
    uses          says how each draw is used, which decides the scale on which it is Gaussian
    evaluation    writes the kernel that evaluates one expression at the quadrature's nodes
"""
