"""Readings a second of the daemon's own CPU time, beside its peers' in the same runs."""

from dataclasses import replace
from functools import partial

from benchmarks.datasets import header, row, spread
from benchmarks.speed import forms
from benchmarks.speed.contenders import CLIENTS, Bench, Contender, Daemon, Peer, alternate
from benchmarks.speed.load import Load
from monitor.core.batch import Floats
from tests.support.servers import http_server

LIVE_RATE = 30_000  # Messages a second: about half of what one instance can take as they come.
_LOAD = Load()
_SHORT = replace(_LOAD, rounds=1)  # For the slow ones, so that each turn takes seconds.
_OURS, _BARE, _QUIX = "One reading a message", "The client's bare loop", "Quix Streams"


def show_backlog(bench: Bench) -> None:
    for client in CLIENTS:
        contenders = {_OURS: Daemon(_LOAD, client), _BARE: Peer(_LOAD, "bare.py", client)}
        if client == "confluent" and bench.peer_python:
            reference = _LOAD.reference(bench.folder, "paper")
            contenders[_QUIX] = Peer(_SHORT, "quix_peer.py", reference, python=bench.peer_python)
        _show_against_peers(f"A backlog, with {client}", alternate(bench, contenders))


def show_live(bench: Bench) -> None:
    for client in CLIENTS:
        contenders = {_OURS: Daemon(_SHORT, client), _BARE: Peer(_SHORT, "bare.py", client)}
        rates = alternate(bench, contenders, LIVE_RATE)
        _show_against_peers(f"Live at {LIVE_RATE:,} messages a second, with {client}", rates)


def show_forms(bench: Bench) -> None:
    bundles = partial(forms.kepware, bundle=50)
    long_batches = Load(units=100, length=5000, rounds=2, run=500)
    with http_server(forms.avro_registry) as registry:
        for client in CLIENTS:
            contenders: dict[str, Contender] = {
                _OURS: Daemon(_LOAD, client),
                "500 samples a message": Daemon(replace(_LOAD, run=500, rounds=4), client),
                "The same, with T = 5,000": Daemon(long_batches, client),
                "Kepware, one value a message": Daemon(
                    _LOAD, client, forms.kepware, *forms.KEPWARE_FLAGS
                ),
                "Kepware, 50 values": Daemon(_LOAD, client, bundles, *forms.KEPWARE_FLAGS),
                "Avro": Daemon(_SHORT, client, forms.avro, "--schema-registry", registry),
                "Sparkplug B, two metrics a message": Daemon(
                    _SHORT, client, forms.Sparkplug(), *forms.SPARKPLUG_FLAGS
                ),
                "`--regroup`, keyed by tag": Daemon(_SHORT, client, forms.by_tag, "--regroup"),
            }
            wide = replace(_SHORT, units=20, sensors=20)
            wide_forms = {
                _OURS: Daemon(wide, client),
                "Sparkplug B, 20 metrics a message": Daemon(
                    wide, client, forms.Sparkplug(), *forms.SPARKPLUG_FLAGS
                ),
            }
            _show_against_first(f"Units of 20 sensors, with {client}", alternate(bench, wide_forms))
            _show_against_first(f"Other forms, with {client}", alternate(bench, contenders))


def show_scaling(bench: Bench) -> None:
    client, base = CLIENTS[0], replace(_LOAD, units=100)
    contenders = {
        "100 units of 2 sensors, T = 500": Daemon(base, client),
        "Ten times the units": Daemon(replace(base, units=1000, rounds=1), client),
        "Ten times the length": Daemon(replace(base, length=5000, rounds=1), client),
        "Ten times the sensors": Daemon(replace(base, sensors=20, rounds=1), client),
        "Two instances": Daemon(base, client, instances=2),
        "The paper's method": Daemon(base, client, method="paper"),
    }
    _show_against_first(f"Other plants, with {client}", alternate(bench, contenders))


def _show_against_peers(title: str, rates: dict[str, Floats]) -> None:
    header(title, "Contender", "Thousands a CPU-second", "batchmon's rate over this")
    for name, rate in rates.items():
        row(name, spread(rate / 1000, ".0f"), "" if name == _OURS else spread(rates[_OURS] / rate))


def _show_against_first(title: str, rates: dict[str, Floats]) -> None:
    header(title, "Load", "Thousands a CPU-second", "Times the first")
    first = next(iter(rates.values()))
    for name, rate in rates.items():
        row(name, spread(rate / 1000, ".0f"), spread(rate / first))
