"""Hashes of words. Saved posteriors hold keys that were made with these, so they must never change."""

from funfer.backends.llvm.values import Operand, Value


def signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


GOLDEN = signed(0x9E3779B97F4A7C15)


def scramble(x: Value) -> Value:
    """The bijection that ends SplitMix64 (Steele, Lea and Flood)."""
    x = (x ^ (x >> 30)) * signed(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * signed(0x94D049BB133111EB)
    return x ^ (x >> 31)


def mix(hashed: Value, word: Operand) -> Value:
    """A hash with one more word in it."""
    return scramble((hashed * 5 + GOLDEN) ^ word)
