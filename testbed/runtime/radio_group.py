"""The radios of one host, playing a program. Each real radio has a thread of its own, as its calls block."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Self, TypeVar, cast

from testbed.bus.messages import Arrays, Open, Program
from testbed.runtime.pps import set_clocks
from testbed.runtime.radio_locks import claiming
from testbed_drivers.radio import (
    PadsBursts,
    Radio,
    RadioError,
    Retunes,
    Samples,
    StreamError,
    driver_traits,
    load_driver,
)

T = TypeVar("T")


class RadioGroup:
    def __init__(self, order: Open) -> None:
        by_name: dict[str, Radio] = {}
        with ExitStack() as opened:
            opened.enter_context(claiming(order.requests))
            for driver in dict.fromkeys(request.driver for request in order.requests):
                requests = [request for request in order.requests if request.driver == driver]
                for radio in load_driver(driver)(requests, order.options.get(driver, {})):
                    opened.callback(radio.close)
                    by_name[radio.settings.name] = radio
                if missing := [request.name for request in requests if request.name not in by_name]:
                    raise RadioError(
                        f"The driver {driver!r} did not open {', '.join(missing)}. "
                        "It must return a radio for each request, with the request's name in its settings."
                    )
            self.radios = [by_name[request.name] for request in order.requests]
            is_simulated = all(driver_traits(request.driver).simulated_clock for request in order.requests)
            self._threads = [opened.enter_context(ThreadPoolExecutor(1)) for _ in self.radios if not is_simulated]
            self._opened = opened.pop_all()
        self._queued: deque[tuple[Program, int]] = deque()
        # The round-trip scheme's echoes, keyed by the round that will send them and then by radio.
        self._echoes: dict[int, dict[int, Samples]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._opened.close()

    def _on_each(self, action: Callable[[int, Radio], T]) -> list[T]:
        if not self._threads:
            return [action(index, radio) for index, radio in enumerate(self.radios)]
        futures = [self._threads[index].submit(action, index, radio) for index, radio in enumerate(self.radios)]
        wait(futures)  # Even if one fails, so that no radio is in use by two threads.
        return [future.result() for future in futures]

    def start(self, clock_s: float | None) -> None:
        set_clocks(self.radios, clock_s)
        self._on_each(lambda _, radio: radio.start())

    def set_gains(self, gains_db: Sequence[tuple[float, float]]) -> None:
        for radio, gains in zip(self.radios, gains_db, strict=True):
            radio.set_gains(*gains)

    def set_padding(self, samples: Sequence[tuple[int, int]]) -> None:
        """Set each radio's lead-in and padding. A radio with no `set_padding` is left as it is."""
        for radio, own in zip(self.radios, samples, strict=True):
            if isinstance(radio, PadsBursts):
                radio.set_padding(*own)

    def tune(self, carrier_hz: float) -> None:
        if fixed := [radio.settings for radio in self.radios if not isinstance(radio, Retunes)]:
            raise RadioError(
                f"The driver {fixed[0].driver!r} of {fixed[0].name} cannot change its carrier. Close the array, and "
                "open it at the other carrier_hz.",
                "tuning",
            )
        self._on_each(lambda _, radio: cast(Retunes, radio).tune(carrier_hz))

    def queue(self, program: Program, waveforms: Arrays, start_sample: int, round_index: int = 0) -> None:
        """Hand every radio its part of the round whose frame begins at `start_sample`."""

        self._queued.append((program, round_index))
        echoes = self._echoes.pop(round_index, {})

        def queue_one(index: int, radio: Radio) -> None:
            radio.listen(start_sample + program.captures[index].start, program.captures[index].count)
            for burst in program.bursts:
                if (burst.radio, burst.round_in_cycle) == (program.radios[index], round_index % program.cycle_rounds):
                    radio.send(burst.channel, start_sample + burst.start_sample, waveforms[burst.waveform])
            if program.echo is not None:
                for channel, samples in enumerate(echoes.get(index, ())):
                    radio.send(channel, start_sample + program.echo.burst.start, samples)

        self._on_each(queue_one)

    def collect(self) -> Sequence[Samples | str]:
        """For each radio, the oldest queued round's capture, or the kind of fault that spoiled it."""

        def collect_one(_: int, radio: Radio) -> Samples | str:
            try:
                return radio.collect()
            except StreamError as error:
                return error.kind

        heard, (program, round_index) = self._on_each(collect_one), self._queued.popleft()
        if (echo := program.echo) is not None:
            self._echoes[round_index + echo.lag] = {
                index: echo.of_capture(capture, program.captures[index])
                for index, capture in enumerate(heard)
                if program.radios[index] in program.echoing and not isinstance(capture, str)
            }
        return heard
