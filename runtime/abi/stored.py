"""The plans that are plain data, and so can be kept in a generated module or in the disk cache."""

from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.abi.plan import Plan

StoredPlan = Plan | CutsetPlan | NutsPlan
