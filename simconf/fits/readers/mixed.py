"""Linear mixed models."""

from __future__ import annotations

from simconf.fits.readers.protocol import Reader


class MixedReader(Reader):
    has_distribution = False

    @property
    def penalised(self) -> bool:
        # A regularized fit omits `reml`. The model's fe_pen is that of its last fit; the
        # optimiser's gradient leaves it out, so a fit that converged is next to the plain maximum.
        stalled = getattr(self.model, "fe_pen", None) is not None and not self.verdict
        return super().penalised or not hasattr(self.results, "reml") or stalled

    @property
    def clusters(self) -> int:
        return len(self.model.group_labels)

    @property
    def notes(self) -> list[str]:
        own = "Limits are for the fixed effects: the mean with random effects at zero."
        return [*super().notes, own]
