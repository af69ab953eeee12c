"""The JSON result, which docs/commands.md describes."""

import json
import math
from typing import Any

import numpy as np

from funfer.runtime.answer import Answer, Floats
from funfer.runtime.results.report import LabelledResult, Report

FORMAT = 1


def as_json(report: Report) -> str:
    """Strict JSON in ASCII. It has no way to write an infinity, so one is `null`."""
    answer = report.answer
    evidence = answer.log_evidence
    document = {
        "format": FORMAT,
        "engine": answer.engine,
        "exact": report.is_exact,
        "accuracy": report.accuracy,
        "accuracy_note": report.accuracy_note,
        "converged": bool(answer.converged),
        "sweeps": None if answer.sweeps is None else int(answer.sweeps),
        "log_evidence": float(evidence) if evidence is not None and math.isfinite(evidence) else None,
        **_diagnostics(answer),
        "warnings": report.warnings,
        "seconds": {"compile": report.compile_seconds, "read": report.read_seconds, "infer": report.infer_seconds},
        "marginals": {result.name: _marginal(result) for result in report.results()},
    }
    return json.dumps(document, allow_nan=False) + "\n"


def _diagnostics(answer: Answer) -> dict[str, float | None]:
    """Those that apply. Chains that each stand still at a value of their own have an infinite R-hat."""
    found = {"effective_samples": answer.effective_samples, "r_hat": answer.r_hat, "divergences": answer.divergences}
    return {name: value if math.isfinite(value) else None for name, value in found.items() if value is not None}


def _marginal(result: LabelledResult) -> dict[str, Any]:
    summary, layout = result.summary, result.layout
    marginal: dict[str, Any] = {"family": summary.family}
    if any(labels is not None for labels in layout.labels):
        marginal["labels"] = layout.labels
    if summary.values is not None:
        marginal["values"] = [value if isinstance(value, str) else int(value) for value in summary.values]
    numbers = {"probs": summary.probs, "mean": summary.mean, "variance": summary.variance}
    for name, flat in {**numbers, **summary.parameters}.items():
        if flat is not None:
            marginal[name] = layout.nested(_finite(flat))
    return marginal


def _finite(flat: Floats) -> Any:
    finite = np.isfinite(flat)
    return (flat if finite.all() else np.where(finite, flat, np.array(None))).tolist()
