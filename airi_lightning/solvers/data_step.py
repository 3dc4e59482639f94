"""The data's turn in a splitting method: a proximal step on f, in a diagonal metric."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from airi_lightning.geometry.grids import Box
from airi_lightning.operators.protocols import Anchor, Handover, Operator, Shortcut
from airi_lightning.solvers.linear import Map, conjugate_gradient, dot, ratio, with_gradient_of
from airi_lightning.solvers.preconditioner import preconditioner
from airi_lightning.solvers.windows import embedded

_REFRESH_EVERY = 16
FIRST_ERROR_SHARE = 0.02  # Of the approximation, until a major cycle has measured it.
_SAFE_STEP = 0.5  # Of the longest step under which the errors still shrink.
_WORST_OVER_TYPICAL = 3.0  # Of the gains that it misses. A solver seeks out the worst.
_GROWTH = 2.0  # Of its error over the least so far, at which it is no longer trusted.


class DataStep:
    """`step(v, γ, steps, D, error)` approaches argmin f(w) + Σ (w − v)²/2γD from its last answer.

    ∇f(w) = Aw − `dirty`, 2f(0) = `energy`, and w is held at 0 outside `mask` and `box`.

    Conjugate gradients solve for a correction in `dtype`, while w and its residual are kept in
    double precision, so rounding scales with the correction and not with the brightest source. They
    stop before `steps` once what they still change in w has an rms under `error`·√D, and no peak
    far above that.

    They work on the operator's approximation, whose errors gather in the residual. A itself is
    applied, in a major cycle, once these may exceed `slack`. It is applied to the prior's `model`,
    since w is full of sidelobes, on which the approximation is worst. If the errors grow from one
    cycle to the next, A also finds each step's best length, which keeps it from diverging.
    """

    peak_over_rms = 6.0  # The rms alone would not notice one unsolved source in an empty field.
    takes_shortcuts = refreshes = True
    box: Box | None = None

    def __init__(
        self,
        operator: Operator,
        dirty: Tensor,
        mask: Tensor | None = None,
        dtype: torch.dtype = torch.float32,
        energy: float = 0.0,
        precondition: Callable[..., Map] = preconditioner,
    ) -> None:
        self.operator, self.dirty, self.mask = operator, dirty, mask
        self.dtype, self.energy, self._precondition = dtype, energy, precondition
        self.w, self.residual = torch.zeros_like(dirty), dirty
        self._anchor = Anchor(self.w, dirty, energy)
        self._error_share, self._least_error, self._failing = FIRST_ERROR_SHARE, math.inf, False
        self._owed = 0.0  # The error that shortcuts have left in the anchor.
        # ‖(A − Ã)Δ‖/‖Δ‖, as foreseen for the worst change Δ of w, and as found for recent ones.
        self.missed_gain = self._recent_gain = 0.0
        self._calls = self.steps_taken = 0

    def _solve(
        self, wanted: Tensor, gamma: float, metric: Tensor, steps: int, error: float = 0.0
    ) -> tuple[Tensor, Tensor, int]:
        """(A + 1/γD)⁻¹·wanted, the approximation times it, and the steps taken."""
        near = whole = self.operator.approximation
        shape, mask = wanted.shape, self.mask
        if box := self.box:
            near, wanted = whole.within(box), wanted[box].contiguous()
            metric = metric[box] if metric.dim() else metric
            mask = None if mask is None else mask[box]
        stiffness = (gamma * metric).reciprocal()
        # At a scale of 1, since the squares of a faint sky's numbers underflow in single precision.
        scale = wanted.abs().max().clamp_min(1e-30)
        correction, left, steps = conjugate_gradient(
            lambda p: near(p).addcmul(stiffness, p),
            self._precondition(near, gamma, metric, mask, wanted),
            wanted / scale,
            steps,
            error and (error / scale) ** 2 * wanted.numel() / gamma,
            metric.sqrt() * (self.peak_over_rms * error / scale) if error else None,
        )
        correction *= scale
        if box:
            return (correction := embedded(correction, box, shape)), whole(correction), steps
        return correction, wanted - scale * left - stiffness * correction, steps

    def __call__(
        self,
        v: Tensor,
        gamma: float | Tensor,
        steps: int,
        metric: Tensor | None = None,
        error: float = 0.0,
        slack: float = 0.0,
        model: Tensor | None = None,
    ) -> Tensor:
        metric = v.new_ones((), dtype=torch.float32) if metric is None else metric
        stiffness = (gamma * metric).reciprocal()
        fixed = float(torch.as_tensor(gamma).detach()), metric.detach()
        exact = self.operator.approximation is self.operator
        self._calls += 1
        with torch.no_grad():
            if self._failing or not slack:
                self.keep_within(0)
            else:
                self.keep_within(slack, model)
            wanted = torch.addcmul(self.residual, v - self.w, stiffness).to(self.dtype)
            correction, image, steps = self._solve(wanted, *fixed, steps, error)
            start, anchored = self._anchor, self.w is self._anchor.image
            self.w, self.residual, self.steps_taken = (
                self.w + correction,
                self.residual - image,
                steps,
            )
            if not exact:
                if anchored and (self._failing or not slack) and self.keep_within(0):
                    self._search_line(start, wanted.double(), stiffness)
            elif self.refreshes and self._calls % _REFRESH_EVERY == 2:
                self.anchor_at(*self.left_by(self.w))
        w = self.w.float()
        if not (v.requires_grad or stiffness.requires_grad):
            return w
        # By the implicit function theorem, since retracing conjugate gradients is unstable.
        return with_gradient_of(w, lambda g: self._solve(g, *fixed, steps)[0], stiffness * (v - w))

    def probe(self) -> None:
        """Measure `missed_gain` beforehand, since the first long steps do lasting harm."""
        near, short = self.operator.approximation, getattr(self.operator, "shortcut", None)
        if near is not self.operator:
            noise = torch.randn(self.w.shape, generator=torch.Generator().manual_seed(0))
            noise = noise.to(self.w.device)
            missed = (short.apply if short else self.operator)(noise) - near(noise)
            self.missed_gain = _WORST_OVER_TYPICAL * float(missed.norm() / noise.norm())

    def safe(self, gamma: float | Tensor) -> float | Tensor:
        """γ, or less if so long a step would amplify what the approximation misses."""
        missed = max(self.missed_gain, self._recent_gain)
        return min(gamma, _SAFE_STEP / missed) if missed else gamma

    def _search_line(self, start: Anchor, wanted: Tensor, stiffness: Tensor) -> None:
        """Rescale the step from `start` to the present anchor, between which all is linear."""
        step, image = self.w - start.image, start.residual - self.residual
        length = ratio(dot(wanted, step), dot(step, image + stiffness * step))
        self.w, residual = start.image + length * step, start.residual - length * image
        self.anchor_at(residual, start.energy - length * dot(step, start.residual + residual))

    def left_by(self, w: Tensor) -> tuple[Tensor, Tensor | float]:
        """The exact residual and squared misfit."""
        residual = self.dirty - self.operator(w)
        return residual, self.energy - dot(w, self.dirty + residual)

    def anchor_at(self, residual: Tensor, energy: Tensor | float) -> None:
        """Take these as w's exact residual and squared misfit."""
        self.residual = residual
        self._anchor = Anchor(self.w, residual, energy)

    def shift(self, pixels: Tensor, beside: Tensor, seen: Tensor) -> None:
        """Move w by `pixels`, while an image `beside` it leaves the data. Ã·both is `seen`."""
        self.w, self.residual = self.w + pixels, self.residual - seen
        self._anchor = self._anchor._replace(image=self._anchor.image - beside)

    def handover(self, x: Tensor, residual: Tensor, rounding: float) -> Handover:
        """`rounding` is the error of this fit's own major cycles."""
        error = rounding + self._owed + self._error_share * self.drift(x, residual)
        anchor = Anchor(x.double(), residual, self.misfit(x, residual) ** 2)
        return Handover(anchor, error, self._error_share)

    def take_over(self, handover: Handover) -> None:
        """Count from an earlier fit's image. The answer lies near it, so needs few major cycles."""
        self._anchor, self._owed, self._error_share = handover
        change = (self._anchor.image - self.w).to(self.dtype)
        self.residual = self._anchor.residual + self.operator.approximation(change)

    def drift(self, x: Tensor, residual: Tensor) -> float:
        """The size of x's change since the anchor, if its effect is known only approximately.

        Compact changes show in their norm, and broad ones in the residual.
        """
        if self.operator.approximation is self.operator:
            return 0.0
        image, before, _ = self._anchor
        return max(float((x - image).norm()), float((residual - before).abs().max()))

    def _shortcut_error(self, short: Shortcut, guess: Tensor, missed: float) -> float:
        """What it would leave in a residual near `guess`, where the approximation left `missed`."""
        change = float((guess - self._anchor.residual).abs().max())
        return short.error_share * missed + short.accuracy * change

    def _major_cycle(
        self, x: Tensor, guess: Tensor, expected: float, slack: float
    ) -> tuple[Tensor, Tensor | float, Shortcut | None]:
        """x's residual and squared misfit, and the shortcut that gave them, if one could."""
        may_cut = slack and self.takes_shortcuts
        short: Shortcut | None = getattr(self.operator, "shortcut", None) if may_cut else None
        if not short or self._owed + self._shortcut_error(short, guess, expected) > slack / 2:
            return *self.left_by(x), None
        image, before, energy = self._anchor
        residual = before - short.apply(x - image)
        return residual, energy - dot(x - image, before + residual), short

    def keep_within(self, slack: float, model: Tensor | None = None) -> bool:
        """Take a major cycle if the residual may be wrong by `slack`, and say whether it did."""
        exact, x, guess = self.operator.approximation is self.operator, self.w, self.residual
        if model is not None and not exact:
            x, guess = model.double(), self.residual_at(model)
        expected = self._error_share * (drift := self.drift(x, guess))
        if not drift or expected + self._owed <= slack:
            return False
        residual, energy, short = self._major_cycle(x, guess, expected, slack)
        missed = residual - guess
        error = float(missed.abs().max())
        if not exact:
            gain = float(ratio(missed.norm(), (x - self._anchor.image).norm()))
            self._recent_gain = max(gain, self._recent_gain / 2)
        self._error_share = max(error / drift, self._error_share / 2)
        self._failing = error > _GROWTH * self._least_error
        self._least_error = min(error, self._least_error)
        self._owed = self._owed + self._shortcut_error(short, guess, error) if short else 0.0
        self.anchor_at(self.residual + missed, energy)
        self._anchor = Anchor(x, residual, energy)
        return True

    def residual_at(self, x: Tensor) -> Tensor:
        """The residual of an image near w, for the cost of one cheap convolution."""
        return self.residual + self.operator.approximation((self.w - x).float())

    def misfit(self, x: Tensor, residual: Tensor) -> float:
        """‖Φx − y‖, counted from the anchor. What the approximation may hide is added."""
        image, anchored, energy = self._anchor
        hidden = self._error_share * DataStep.drift(self, x, residual) ** 2
        return math.sqrt(max(float(energy - dot(x - image, anchored + residual)), 0) + hidden)
