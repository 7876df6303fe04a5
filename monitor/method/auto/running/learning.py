"""Learning the checks on running batches, within one budget of false warnings."""

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.panel import PanelModel
from monitor.method.auto.running.allowance import Allowances
from monitor.method.auto.running.model import OVERRUN_SHARE, EarlyChecks, check_shares
from monitor.method.auto.running.overrun import Length
from monitor.method.auto.running.quick_learning import learn_quick
from monitor.method.auto.study import Study

_PANEL_SHARES = [0.25, 0.5, 0.75]
_MOSTLY = 0.8  # The share of the batches that must reach a panel's point, for it to be learned.


def learn_early_checks(study: Study, alpha: float, fewest_batches: int) -> EarlyChecks | None:
    plant = study.plant.model
    panels, on_panels = _panels(study, fewest_batches)
    if not panels or not plant.timeline.duration:
        return None
    durations = study.history.durations.T
    budget = OVERRUN_SHARE * alpha
    lengths = [Length.learn(own, plant.period, budget, len(durations)) for own in durations]

    allowances = Allowances(study.panel, np.zeros(len(study.panel.charts)))
    expected = [study.outcomes[i].features for i in study.kept]
    checks = len(check_shares(lengths, plant.timeline.duration))
    return EarlyChecks(
        shares=list(panels),
        panels=list(panels.values()),
        calibration=Calibration.learn(on_panels, len(study.set_aside)),
        quick=learn_quick(study, [allowances.levels(own) for own in expected], checks),
        lengths=lengths,
        reach=np.max([allowances.distances(own.shift) for own in expected], axis=0).tolist(),
    )


def _panels(study: Study, fewest_batches: int) -> tuple[dict[float, PanelModel], Floats]:
    """By share, and each kept batch's highest score on them."""
    plant, panels, highest = study.plant.model, {}, np.zeros(len(study.batches))
    plan = plant.check_plan(_PANEL_SHARES, plant.ordinal)
    for point, share in enumerate(_PANEL_SHARES):
        begun = {i: plant.beginning(study.batches[i], plan, point) for i in study.kept}
        parts = {i: part for i, part in begun.items() if part}
        if len(parts) >= max(fewest_batches, _MOSTLY * len(begun)):
            panel, scores = study.early_panel(parts, share)
            highest[list(parts)] = np.maximum(highest[list(parts)], scores)
            panels[share] = panel.model
    return panels, highest[study.kept]
