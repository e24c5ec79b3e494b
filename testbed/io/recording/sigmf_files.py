"""The SigMF metadata of a recording's IQ: who sent what and when, the pilots, and a collection. See `docs/files.md`.

All of it follows from the manifest and the index, so it can be written again at any time.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec

from testbed.core.files import replacing
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Turn
from testbed.io.recording import layout
from testbed.io.recording.layout import Entry
from testbed.phy.pilots import sent_burst

EXTENSIONS = {"core:extensions": [{"name": "testbed", "version": "1.0.0", "optional": True}]}
COLLECTION = "recording.sigmf-collection"
_SEGMENT_BYTES, _NUMBERS_BYTES = 160, 64


def sigmf_global(run_config: RunConfig, channels: int, description: str) -> dict[str, Any]:
    import sigmf

    return {
        "core:datatype": "cf32_le",
        "core:version": sigmf.__specification__,
        "core:sample_rate": run_config.settings[0].sample_rate_hz,
        "core:num_channels": channels,
        "core:recorder": "ota-testbed",
        "core:description": description,
    } | EXTENSIONS


def sigmf_segment(run_config: RunConfig, radio: int, sample_in_file: int, sample_on_clock: int) -> dict[str, Any]:
    settings = run_config.settings[radio]
    unix_s = run_config.epoch_unix_s + sample_on_clock / settings.sample_rate_hz
    return {
        "core:sample_start": sample_in_file,
        "core:global_index": sample_on_clock,
        "core:frequency": settings.carrier_hz,
        "core:datetime": f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
    }


class SigmfFiles:
    """Writes the pilots when it is made, and the radios' metadata on each call of `describe`."""

    def __init__(self, folder: Path, run_config: RunConfig) -> None:
        self._folder, self._run_config, schedule = folder / layout.IQ, run_config, run_config.schedule
        self._pilot_starts = self._write_pilots()
        # [radio][place in the cycle of rounds]: each annotation's start in the capture, and the rest of it as JSON.
        self._annotations: list[list[list[tuple[int, bytes]]]] = []
        for radio in range(len(run_config.settings)):
            full = [self._heard(radio, schedule.turns_of(place)) for place in range(schedule.cycle_rounds)]
            if schedule.echo is not None:
                full = [own + self._heard(radio, [schedule.echo]) for own in full]
            self._annotations.append(full + [self._heard(radio, schedule.tracking_turns)] * (schedule.full_every - 1))
        self.bytes_per_round = sum(
            _SEGMENT_BYTES + max(sum(len(rest) + _NUMBERS_BYTES for _, rest in own) for own in of_radio)
            for of_radio in self._annotations
        )

    def _write_pilots(self) -> dict[Turn, list[int]]:
        """Write each distinct pilot once. Returns the first sample in that file of each port of each turn."""
        schedule, starts, end = self._run_config.schedule, dict[Turn, list[int]](), 0
        annotations: dict[bytes, dict[str, Any]] = {}
        with replacing(self._folder.parent / layout.PILOTS) as file:
            for turn in dict.fromkeys((*schedule.turns, *schedule.tracking_turns)):
                for port in turn.ports:
                    burst = sent_burst(schedule.numerology, turn, port).astype(layout.SAMPLE)
                    if (key := hashlib.sha256(burst.data).digest()) not in annotations:
                        label = f"comb {port.comb} of {turn.combs}, cyclic shift {port.shift} of {turn.shifts}"
                        annotations[key] = {
                            "core:sample_start": end,
                            "core:sample_count": len(burst),
                            "core:label": label,
                        }
                        file.write(burst.data)
                        end += len(burst)
                    starts.setdefault(turn, []).append(annotations[key]["core:sample_start"])
        numerology = schedule.numerology
        described = sigmf_global(self._run_config, 1, "The pilots, as they were handed to the radios")
        described |= {"testbed:fft_size": numerology.fft_size, "testbed:subcarriers": numerology.subcarriers}
        document = {"global": described, "captures": [{"core:sample_start": 0}], "annotations": [*annotations.values()]}
        with replacing((self._folder.parent / layout.PILOTS).with_suffix(".sigmf-meta")) as file:
            file.write(msgspec.json.encode(document))
        return starts

    def _heard(self, radio: int, turns: Iterable[Turn]) -> list[tuple[int, bytes]]:
        run_config, schedule, found = self._run_config, self._run_config.schedule, []
        capture, own = schedule.captures[radio], schedule.antennas_of(radio)
        for turn in turns:
            channels = [antenna - own.start for antenna in sorted(turn.listeners) if antenna in own]
            if channels and capture.start <= turn.burst.start < capture.stop:
                senders = [run_config.antenna[antenna] for antenna in turn.senders]
                rest = {
                    "core:sample_count": min(turn.burst.stop, capture.stop) - turn.burst.start,
                    "core:label": senders[0] + f" and {len(senders) - 1} more" * (len(senders) > 1),
                    "testbed:senders": senders,
                    "testbed:pilots": [] if turn is schedule.echo else self._pilot_starts[turn],
                    "testbed:channels": channels,
                }
                found.append((turn.burst.start - capture.start, msgspec.json.encode(rest)[1:]))
        return found

    def describe(self, entries: Callable[[], Iterable[Entry]]) -> None:
        """Write each radio's metadata and the collection. `entries` reads the index, which is never held in memory."""
        names = []
        for radio in range(len(self._run_config.settings)):
            with replacing(path := layout.iq_path(self._folder.parent, radio, "meta")) as file:
                file.writelines(self._metadata(radio, entries))
            names.append(path.stem)
        streams = []
        for name in names:
            with (self._folder / f"{name}.sigmf-meta").open("rb") as file:
                streams.append({"name": name, "hash": hashlib.file_digest(file, "sha512").hexdigest()})
        described = sigmf_global(self._run_config, 1, "The captures of all the radios on one clock")
        collection = {key: described[key] for key in ("core:version", "core:description")} | {"core:streams": streams}
        with replacing(self._folder / COLLECTION) as file:
            file.write(msgspec.json.encode({"collection": collection}))

    def _metadata(self, radio: int, entries: Callable[[], Iterable[Entry]]) -> Iterator[bytes]:
        run_config, settings = self._run_config, self._run_config.settings[radio]
        span, cycle = run_config.schedule.captures[radio], self._annotations[radio]
        antennas = [run_config.antenna[antenna] for antenna in run_config.schedule.antennas_of(radio)]
        described = sigmf_global(run_config, len(antennas), f"Calibration pilots heard by {', '.join(antennas)}")
        described |= {"core:hw": f"{settings.name} ({settings.driver})", "testbed:antennas": antennas}
        described["core:collection"] = Path(COLLECTION).stem

        def stored() -> Iterator[tuple[Entry, int]]:
            """Each round that has IQ, and its first sample in the file."""
            return ((entry, entry.record * span.count) for entry in entries() if entry.record is not None)

        segments = (
            msgspec.json.encode(
                sigmf_segment(run_config, radio, first, entry.start_sample + span.start)
                | {"testbed:round": entry.round}
            )
            for entry, first in stored()
        )
        annotations = (
            b'{"core:sample_start":%d,"testbed:round":%d,%s' % (first + start, entry.round, rest)
            for entry, first in stored()
            for start, rest in cycle[entry.round % len(cycle)]
        )
        yield b'{"global":%s,"captures":[' % msgspec.json.encode(described)
        yield from _with_commas(segments)
        yield b'],"annotations":['
        yield from _with_commas(annotations)
        yield b"]}"


def _with_commas(items: Iterator[bytes]) -> Iterator[bytes]:
    yield next(items, b"")
    yield from map(b",".__add__, items)
