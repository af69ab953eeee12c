"""Times Funfer beside plain C and its peers on simulated data: python -m benchmarks --help"""
