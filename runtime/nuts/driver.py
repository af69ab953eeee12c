"""One run of the No-U-Turn sampler: find the peaks, warm up, and draw until the answer is `checked`.

The draws come in rounds, each as long as the last verdict says is needed. If the chains still drift, or too many
transitions diverge, the draws so far are dropped. The chains then adapt again, after divergences to shorter steps.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import cycle, islice

import numpy as np

from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.answer import Answer, MarkovChains
from funfer.runtime.binder.bind import column_words
from funfer.runtime.density.cuts import check_cut, checking_the_start, with_enough_cut
from funfer.runtime.density.layout import Layout
from funfer.runtime.density.target import CompiledDensity, Target
from funfer.runtime.errors import Beyond, InferenceError
from funfer.runtime.forward.runner import ForwardRunner
from funfer.runtime.library import Library
from funfer.runtime.native import blas, threads
from funfer.runtime.nuts import peaks, report, warm_up
from funfer.runtime.nuts.chains import Chains
from funfer.runtime.nuts.trace import Trace
from funfer.runtime.nuts.verdict import R_HAT_OF_CHAINS_APART, Verdict, judged
from funfer.runtime.nuts.work import SECOND, Budget
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress
from funfer.runtime.schema import Data

USUAL_WORK = 40 * SECOND
_LEAST_GRADIENTS = 200_000  # that the usual limit allows, however large the model
_FEWEST_GRADIENTS = 15_000  # with which a run of one coordinate is worth starting
_CHAINS, _MOST_CHAINS = 4, 256
_FIRST_DRAWS, _MOST_DRAWS = 4000, 2**18  # over all the chains
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.25, 4.0  # of the chains, from one round to the next
_ACCEPTANCES = 0.8, 0.9, 0.96, 0.99  # the next is tried after divergences
_LATER_WINDOW = 1600  # transitions
_SPARE_ADAPTATIONS = 2  # for chains that still drift
_AMPLE_EFFECTIVE = 20_000
_PATIENCE = 4  # chains that are still apart, or still diverge, at so many times their first length stop
_WORK_PER_COORDINATE = 2  # of a leapfrog step, beside its gradient
_STREAM = 2  # keeps these draws apart from those of `Posterior.sample`, which start from the same seed


class NutsDriver:
    def __init__(self, plan: NutsPlan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self.density = CompiledDensity(plan.density)
        self.forward = Library(lambda _: plan.forward.ir if plan.forward else "")

    def run(self, data: Data, options: Options, most_work: float | None = None) -> Answer:
        """`most_work` is in the units of `work.py`, over all the chains. It covers the search and the warm-up too.

        If it would end before the chains had many draws, that is `Beyond`.
        """
        compiled_before = self.compile_seconds
        # BLAS may round differently on several threads.
        with np.errstate(all="ignore"), blas.limited_to(1), progress(options, "nuts") as show:
            run = partial(_Run, self, data, options, most_work, show)
            answer = with_enough_cut(self.plan.density, lambda cut: run(cut).answer())
        answer.compile_seconds = self.compile_seconds - compiled_before
        return answer

    def forward_runner(self, data: Data, layout: Layout) -> ForwardRunner | None:
        program = self.plan.forward
        if program is None:
            return None
        inputs = partial(column_words, self.plan.density.inputs, program.lookups, data)
        offsets = {name: layout.outputs[name].offsets for name in program.unknowns}
        return ForwardRunner(program, self.forward["forward"], data, inputs, offsets)

    @property
    def compile_seconds(self) -> float:
        """How long this thread has waited for its kernels."""
        return self.kernels.seconds + self.density.seconds + self.forward.seconds


class _Run:
    def __init__(
        self, driver: NutsDriver, data: Data, options: Options, most_work: float | None, show: Show, cut: int
    ) -> None:
        self._driver, self._plan, self._data, self._options, self._show = driver, driver.plan, data, options, show
        count = options.chains or _CHAINS
        if count > _MOST_CHAINS:
            raise InferenceError(f"`nuts` runs at most {_MOST_CHAINS} chains", hint="lower `--chains`")
        self._layout = layout = driver.density.laid_out(data, cut)
        self._rng = np.random.default_rng([options.seed, _STREAM])
        self._budget = _budget(layout, options, most_work)
        self._acceptances, self._spare_adaptations = list(_ACCEPTANCES), _SPARE_ADAPTATIONS
        self._done: float | None = None
        self._doing = "looking for peaks"
        self._chains = Chains(
            driver.kernels["nuts chain"],
            [Target(driver.density["gradient"], layout) for _ in range(count)],
            self._rng.integers(2**63, size=count).tolist(),
            threads.allowed(options),
            self._budget,
            self._report,
        )
        self._forward = driver.forward_runner(data, layout)
        self._results = self._plan.forward.results if self._plan.forward else ()

    def _report(self) -> None:
        self._show(self._done, self._doing)

    def answer(self) -> Answer:
        with checking_the_start(self._plan.density, self._chains.targets[0], self._chains.positions):
            survey = self._start()
        peaks_of_chains = list(islice(cycle(survey.peaks), self._chains.count))
        homes = warm_up.Homes(self._chains, peaks_of_chains)
        if self._chains.size:
            self._doing = "warming up"
            has_metrics = all(peak.log_mass is not None for peak in peaks_of_chains)
            warm_up.warm_up(self._chains, self._acceptances[0], has_metrics)
        while True:
            homes.send_back()
            trace = Trace(self._plan, self._layout, self._forward, self._chains, self._rng)
            if outcome := self._sample(trace):
                break
            self._done, self._doing = None, "adapting again"
            warm_up.adapt_once(self._chains, _LATER_WINDOW, self._acceptances[0])
        draws, verdict = outcome
        check_cut(self._chains.targets)
        offsets = self._forward.offsets if self._forward else {}
        summaries = report.summaries(draws, self._results, offsets, self._data)
        answer = report.answer(draws, summaries, verdict, trace, survey, self._layout)
        answer.work, answer.most_log_mass = self._budget.spent, self._chains.most_log_mass
        return answer

    def _start(self) -> peaks.Survey:
        chains, kernel = self._chains, self._driver.kernels["nuts climb"]
        survey = peaks.survey(kernel, chains.targets[0], self._plan.is_mixture, self._rng, self._budget, self._report)
        for k, peak in zip(range(chains.count), cycle(survey.peaks)):
            chains.positions[k][:] = peak.start.position
            chains.use(peak.start.whitening, only=k)
        return survey

    def _starts_again(self, trace: Trace) -> bool:
        """It does while half the work is left, if smaller steps or a better metric may help."""
        if report.keeps_diverging(trace) and self._takes_smaller_steps():
            return True
        if self._has_time() and self._spare_adaptations and trace.is_drifting:
            self._spare_adaptations -= 1
            return True
        return False

    def _has_time(self) -> bool:
        return self._budget.spent < self._budget.limit / 2

    def _takes_smaller_steps(self) -> bool:
        """It moves on to the next acceptance, if there is one and time for it."""
        if len(self._acceptances) == 1 or not self._has_time():
            return False
        del self._acceptances[0]
        return True

    def _sample(self, trace: Trace) -> tuple[MarkovChains, Verdict] | None:
        """`None` if the draws are to be dropped, and the chains adapted again."""
        count, samples = self._chains.count, self._options.samples
        wanted = None if samples is None else math.ceil(samples / count)
        first = math.ceil(_FIRST_DRAWS / count)
        length, self._doing = min(first, wanted or first), "drawing"
        while True:
            trace.extend(length, is_exact=wanted is not None)
            if self._starts_again(trace):
                return None
            if wanted and trace.length < wanted and not self._budget.is_spent:
                self._done, length = trace.length / wanted, min(wanted, trace.length + max(first, wanted // 20))
                continue
            if not trace.length or (trace.length < 4 and self._budget.is_spent):
                beyond = Beyond("`nuts` met its limit of work before it had any draws", hint="set `--samples`")
                beyond.work = self._budget.spent
                raise beyond
            draws = trace.chains(wanted)
            verdict = judged(draws, self._results, self._plan.random_results)
            if verdict.is_sticky and self._takes_smaller_steps():
                return None
            if wanted or self._is_finished(trace, verdict, first):
                return draws, verdict
            del draws
            self._done = 1.0 / verdict.shortfall
            self._doing = f"{verdict.effective:,.0f} effective samples, R-hat {verdict.r_hat:.3f}"
            if trace.length >= trace.room:
                trace.thin()
            length = math.ceil(trace.length * min(max(_MARGIN * verdict.shortfall, _LEAST_GROWTH), _MOST_GROWTH))

    def _is_finished(self, trace: Trace, verdict: Verdict, first: int) -> bool:
        draws = trace.length * self._chains.count
        is_failing = verdict.r_hat > R_HAT_OF_CHAINS_APART or report.has_too_many_divergences(trace)
        is_hopeless = is_failing and trace.length * trace.every >= _PATIENCE * first
        is_full = trace.length >= trace.room and verdict.effective > draws / 2  # thinning would gain little
        is_over_limit = self._budget.is_spent or draws * trace.every >= _MOST_DRAWS
        # With so many effective samples, what is still unsettled is a heavy tail, which more would hardly settle.
        is_hopeless |= verdict.effective > _AMPLE_EFFECTIVE
        return verdict.shortfall <= 1.0 or is_hopeless or is_full or is_over_limit


def _budget(layout: Layout, options: Options, most_work: float | None) -> Budget:
    """A trajectory's steps grow as the fourth root of the number of coordinates, at best."""
    per_gradient = layout.work + _WORK_PER_COORDINATE * layout.size
    if most_work is None:
        most_work = math.inf if options.samples else max(USUAL_WORK, _LEAST_GRADIENTS * per_gradient)
    elif _FEWEST_GRADIENTS * max(layout.size, 1) ** 0.25 * per_gradient > most_work:
        raise Beyond("`nuts` would take too long with this data")
    return Budget(most_work, per_gradient)
