"""Models that serve again: on shorter steps, or for another scenario of the same network."""

import threading
from collections.abc import Hashable, Iterator

import numpy as np
import scipy.sparse as sp

from reduction.model import ReducedModel
from reduction.network import Network
from simulator.analysis.factory import Factory
from simulator.analysis.rom.inputs import Inputs

_SAME_SPAN = 1e-9  # of each input's norm: what two sketches of the same waveforms differ by, with room to spare


class Replay:
    """A series of growing models that can be gone through again and again, by several threads."""

    def __init__(self, models: Iterator[ReducedModel]) -> None:
        self._models, self._lock = models, threading.Lock()
        self._made: list[ReducedModel] = []
        self.failure: Exception | None = None  # such as a lack of memory: the series cannot grow any more

    def __iter__(self) -> Iterator[ReducedModel]:
        index = 0
        while model := self._model(index):
            yield model
            index += 1

    def _model(self, index: int) -> ReducedModel | None:
        with self._lock:
            if index == len(self._made):
                if self.failure:
                    raise self.failure
                try:
                    self._made.append(next(self._models))
                except StopIteration:
                    return None
                except Exception as error:
                    self.failure = error
                    raise
            return self._made[index]


def models_of_span(factory: Factory, key: Hashable, inputs: Inputs, anew: Iterator[ReducedModel]) -> Replay:
    """The earlier models whose inputs had the same span, or else those made `anew`.

    A model depends on that span alone, which scaling or delaying whole waveforms leaves as it is. `inputs` is
    rewritten in terms of the earlier ones.
    """
    known: list[tuple[Hashable, Network, Replay]] = factory.once(("models", threading.get_ident()), list)
    for their_key, network, models in known:
        if key == their_key and not models.failure and _adopt(inputs, network):
            return models
    del known[: max(len(known) + 1 - factory.models_kept, 0)]
    known.append((key, inputs.network, Replay(anew)))
    return known[-1][2]


def _adopt(inputs: Inputs, network: Network) -> bool:
    """Have the inputs drive this network's B, if the two span the same space."""
    old, new = network.B, inputs.network.B
    if old.shape != new.shape or sp.issparse(old) != sp.issparse(new):
        return False
    if sp.issparse(old):
        return not (old != new).nnz
    driven = np.flatnonzero(old.any(axis=1) | new.any(axis=1))
    old, new = old[driven], new[driven]
    change = np.linalg.lstsq(old, new)[0]
    if (np.linalg.norm(old @ change - new, axis=0) > _SAME_SPAN * np.linalg.norm(new, axis=0)).any():
        return False
    inputs.network, inputs.mix = network, change @ inputs.mix
    return True
