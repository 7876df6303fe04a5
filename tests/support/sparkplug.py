"""An edge node whose payloads pysparkplug writes, an implementation that is not ours."""

from itertools import groupby

import pysparkplug as psp
from pysparkplug import DataType
from pysparkplug._protobuf import Payload

TYPES = {float: DataType.DOUBLE, int: DataType.INT32, str: DataType.STRING}


def millis(time):
    return round(time * 1000)


def edited(sent, change):
    payload = Payload.FromString(sent[1])
    change(payload)
    return sent[0], payload.SerializeToString()


class Node:
    """Each method gives a message's MQTT topic and payload. Data goes by alias, with no types."""

    def __init__(self, name="edge", first_alias=1):
        self.name, self.seq, self.session = name, 0, -1
        self._next_alias, self._declared = first_alias, {}

    def birth(self, time):
        self.seq, self.session = 0, self.session + 1
        payload = psp.NBirth(millis(time), self._count(), (self._bd_seq(time, self.session),))
        return self._topic("NBIRTH"), payload.encode(include_dtypes=True)

    def death(self, session=None):
        metric = self._bd_seq(1, self.session if session is None else session)
        return self._topic("NDEATH"), psp.NDeath(None, metric).encode(include_dtypes=True)

    def device_birth(self, device, time, values, types=(), set_at=None):
        for name, value in values.items():
            kind = dict(types).get(name) or TYPES[type(value)]
            self._declared[device, name] = self._next_alias, kind
            self._next_alias += 1
        metrics = [self._metric(device, set_at or time, n, x, n) for n, x in values.items()]
        payload = psp.DBirth(millis(time), self._count(), tuple(metrics))
        return self._topic("DBIRTH", device), payload.encode(include_dtypes=True)

    def data(self, device, time, values, sent=None):
        metrics = [self._metric(device, time, n, x, None, bool(sent)) for n, x in values.items()]
        payload = psp.DData(millis(sent or time), self._count(), tuple(metrics))
        return self._topic("DDATA", device), payload.encode()

    def device_death(self, device, time):
        return self._topic("DDEATH", device), psp.DDeath(millis(time), self._count()).encode()

    def sending(self, rows):
        """A gateway's rows, after the births. Those of one unit and moment go together."""
        rows = [
            row._replace(value=row.value if row.tag[0].isupper() else 1.0 * row.value)
            for row in rows
        ]
        start, first_values = rows[0].time - 60, {}
        for row in rows:
            first_values.setdefault(row.unit, {})[row.tag] = "" if row.tag[0].isupper() else None
        yield self.birth(start)
        for unit, values in first_values.items():
            types = {tag: DataType.DOUBLE for tag in values if tag[0].islower()}
            yield self.device_birth(unit, start, values, types)
        for (time, unit), own in groupby(rows, lambda row: (row.time, row.unit)):
            yield self.data(unit, time, {row.tag: row.value for row in own})

    def _metric(self, device, time, name, value, shown_name, is_historical=False):
        alias, kind = self._declared[device, name]
        return psp.Metric(millis(time), shown_name, kind, None, value, alias, is_historical)

    def _bd_seq(self, time, number):
        return psp.Metric(millis(time), "bdSeq", DataType.INT64, value=number)

    def _count(self):
        self.seq += 1
        return (self.seq - 1) % 256

    def _topic(self, kind, *device):
        return "/".join(["spBv1.0/plant", kind, self.name, *device])
