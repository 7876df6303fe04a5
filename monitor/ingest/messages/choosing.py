"""Chooses the decoder for a topic or a file."""

from monitor.core.options import Limits
from monitor.ingest.messages.decoder import Decoder, DecodingContext
from monitor.ingest.messages.mapped import MappedDecoder
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.native import NativeDecoder


def decoder_for(
    mapping: Mapping | None, limits: Limits, context: DecodingContext | None = None
) -> Decoder:
    if mapping and mapping.format == "sparkplug":
        from monitor.ingest.messages.sparkplug import SparkplugDecoder  # It loads Protobuf.

        return SparkplugDecoder(mapping, limits, context)
    if mapping:
        return MappedDecoder(mapping, limits, context)
    return NativeDecoder(limits, context)
