"""Densities of observed counts, written so that the setup computes their log Γ, which is most of their cost.

Each is its value at a known parameter, plus the change from there. The parameter is chosen so that little cancels.
"""

import math

from funfer.backends.density.emitter import Emitter, integer, real
from funfer.compiler.ir.imp import FALSE, ONE, ZERO, Operand


def poisson(emit: Emitter, count: Operand, rate: Operand, log_rate: Operand | None) -> Operand:
    """log P(k; r) + k log(rate / r) − (rate − r), with r = max(k, 1)."""
    k = emit("real", count)
    r = emit("max", k, ONE)
    if log_rate is None:
        # Where k is 0 the rate may be too.
        log_ratio = emit("log", emit("+", emit("*", rate, emit("/", ONE, r)), emit("-", r, emit("max", k, ZERO))))
    else:
        log_ratio = emit("-", log_rate, emit("log", r))
    constant = emit("+", emit("log_density", count, r, detail=("Poisson", "rate")), r)
    return emit("+", emit("*", k, log_ratio), emit("-", constant, rate))


def _log_ways(emit: Emitter, count: Operand, trials: Operand) -> Operand:
    at_half = emit("log_density", count, trials, real(0.5), detail=("Binomial", "n", "p"))
    return emit("+", at_half, emit("*", emit("real", trials), real(math.log(2))))


def binomial(emit: Emitter, count: Operand, trials: Operand, p: Operand) -> Operand:
    """log C(n, k) + k log p + (n − k) log(1 − p), where a logarithm that counts 0 times is kept finite."""
    k, misses = emit("real", count), emit("real", emit("-", trials, count))
    log_hit = emit("log", emit("+", p, emit("-", ONE, emit("min", k, ONE))))
    log_miss = emit("log_density", FALSE, emit("*", p, emit("min", misses, ONE)), detail=("Bernoulli", "p"))
    return emit("+", _log_ways(emit, count, trials), emit("+", emit("*", k, log_hit), emit("*", misses, log_miss)))


def binomial_logit(emit: Emitter, count: Operand, trials: Operand, logit: Operand) -> Operand:
    """As if all n trials had the commoner outcome, with the logit added or taken off for each that had the other."""
    mostly_hits = emit(">", count, emit("-", trials, count))
    surplus = emit("real", emit("-", count, emit("select", mostly_hits, trials, integer(0))))
    of_all = emit("*", emit("real", trials), emit("log_density", mostly_hits, logit, detail=("Bernoulli", "logit")))
    return emit("+", _log_ways(emit, count, trials), emit("+", of_all, emit("*", surplus, logit)))
