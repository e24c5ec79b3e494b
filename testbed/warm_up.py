"""Compiles the kernels that a run needs, or loads them from disk, by calibrating a tiny wired array. Private.

`python -m testbed.warm_up` does it ahead of the first run.
"""

import msgspec
import numpy as np

from testbed.calibrate.averaging import Lag
from testbed.calibrate.pipeline import Pipeline
from testbed.core.capture import Packed
from testbed.core.graph import Graph
from testbed.core.run_config import DEFAULT_ESTIMATOR, LINK_ESTIMATORS, Method, Round, RunConfig
from testbed.core.schedule import Numerology, Port, Schedule, Span, Turn
from testbed.core.startup import collect_seldom
from testbed.kernels import autoregression
from testbed.phy.pilots import cars_burst
from testbed_drivers.radio import RadioSettings

_NUMEROLOGY = Numerology(sample_rate_hz=1e6, fft_size=256, subcarriers=192, prefix_samples=16)
_SYMBOL = _NUMEROLOGY.symbol_start(1)


def warm_up(method: Method) -> None:
    turns = tuple(
        Turn(
            symbol=2 + 2 * n,
            burst=Span((2 + 2 * n) * _SYMBOL, 2 * _SYMBOL),
            window_sample=_SYMBOL // 2,
            combs=1,
            shifts=1,
            sequence_group=n,
            ports=(Port(n, 0, 0),),
            listeners=(1 - n,),
        )
        for n in range(2)
    )
    captures = tuple(Span(turn.burst.start - _SYMBOL, 4 * _SYMBOL) for turn in turns[::-1])
    schedule = Schedule(
        scheme="",
        numerology=_NUMEROLOGY,
        frame="S",
        period_samples=10**4,
        antenna_radio=(0, 1),
        turns=turns,
        captures=captures,
    )
    radio = RadioSettings(
        name="", driver="", channels=(0,), carrier_hz=1e9, sample_rate_hz=1e6, tx_gain_db=0, rx_gain_db=0
    )
    estimator = method.estimator if method.estimator in LINK_ESTIMATORS else DEFAULT_ESTIMATOR
    method = msgspec.structs.replace(method, estimator=estimator, reference=0)
    pipeline = Pipeline(
        RunConfig(antenna=("0", "1"), settings=(radio,) * 2, schedule=schedule, method=method, epoch_unix_s=0)
    )
    rng = np.random.default_rng(0)
    for index in range(3):
        heard = [0.1 * np.pad(cars_burst(_NUMEROLOGY, turn, 0, 0), _SYMBOL) for turn in turns[::-1]]
        noisy = tuple(
            (samples + 1e-3 * rng.standard_normal(len(samples)))[None].astype(np.complex64) for samples in heard
        )
        # Packed integer samples and complex samples each have their own FFT kernel.
        packed = tuple((Packed.of(samples) or samples) if index else samples for samples in noisy)
        pipeline.process(Round(index, index * schedule.period_samples, packed))
    # These are first needed in later rounds, or by radios with several antennas.
    lag = Lag(Graph(2, np.array([0]), np.array([1])))
    for _ in range(3):
        lag.add(np.ones(1, np.complex128), np.ones(1, np.complex128), 0.5)
    lag.variance(0)
    autoregression.continue_steps(np.zeros(autoregression.TAPS + 1), np.zeros(autoregression.TAPS))


if __name__ == "__main__":
    collect_seldom()
    warm_up(Method(average_rounds=2, smooth="auto"))
