"""The pilot's warm-up: stages of growing length, until the population has settled."""

import math

from torch import Tensor

from ..targets.target import Target
from . import stability
from .geometry import Geometry
from .modes import refined
from .population import Population

_SECONDS = 25.0  # nominal
_FEWEST_STAGES, _MOST_STAGES = 8, 24
_STAGES_BEFORE_CLUSTERING = 5
_POOL_NUMBERS = 2**21


def explore(target: Target, given: Tensor | None, most_stages: int = _MOST_STAGES) -> Geometry:
    chains = Population(target, given)
    length = 8 if chains.smooth or not chains.width else 16 + 4 * chains.width
    clustered = chains.modes is None
    history: list[stability.Summary] = []
    settled, stages_with_modes, most_leapfrogs = False, 0, 6
    for number in range(1, most_stages + 1):
        before = chains.spent
        stage = chains.run_stage(length, most_leapfrogs)
        history.append(stability.summarise(stage.position, stage.log_p, chains.width))
        stability.refuse_runaway(target, history, chains.state.position)
        rescued = chains.modes is not None and chains.rescue_stranded(stage)
        change = chains.refit(stage)
        mixed, multimodal = stability.has_mixed(history[-1]), chains.count_modes() > 1
        steady = change < 2 and stability.has_settled(history, chains.chains, multimodal)
        # Clusters of chains that are still on their way up are no modes.
        climbing = clustered and stability.is_climbing(history)
        if chains.width and (chains.modes is None or climbing):
            if steady or climbing or number >= _STAGES_BEFORE_CLUSTERING:
                chains.find_modes()
        else:
            stages_with_modes += 1
            settled = steady and mixed and stages_with_modes > 1 and not rescued
        if settled or chains.spent > _SECONDS and number >= _FEWEST_STAGES:
            break
        slow = not mixed or number > _FEWEST_STAGES
        if number > 1 and slow and chains.spent - before < _SECONDS / 8:
            most_leapfrogs = min(2 * most_leapfrogs, 96)
            length += length // 2 * (length < 2000)
    chains.probe(8)
    geometry = chains.geometry()
    geometry.num_modes, geometry.divergence_rate = chains.count_modes(), stage.divergence_rate
    geometry.concerns = [*chains.concerns] + [stability.unsettled(target, history[-1])] * (
        not settled
    )
    if geometry.modes is not None:
        geometry.modes = refined(geometry.modes, chains.draws[:, : chains.width], chains.scale)
    geometry.draws = chains.draws[:: math.ceil(chains.draws.numel() / _POOL_NUMBERS)].contiguous()
    return geometry
