"""Tagging messages. Between steps they are bytes: Beam's coders fail on some values that JSON can spell."""

import time
from collections.abc import Iterator
from typing import Any, Optional

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import TimestampedValue
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.timestamp import Timestamp

from beam_meb.records import messages
from beam_meb.records.rows import Selection
from beam_meb.records.tagging import Tags
from beam_meb.records.verdicts import OUTPUTS
from beam_meb.transforms import drift
from beam_meb.transforms.judging import judge_batch
from beam_meb.transforms.refresh import WatchedModels

Keyed = tuple[Optional[bytes], bytes]  # noqa: UP045 (Beam's spelling); a Kafka key, and the content


class TagMessages(beam.PTransform):
    """Lists of keyed messages to the three outputs and `drift`. Their time is that of the judging."""

    def __init__(self, decoder: messages.Decoder, models: WatchedModels, features: tuple[str, ...]) -> None:
        super().__init__()
        self._step = _Judge(decoder, models, features)

    def expand(self, batches: beam.PCollection) -> Any:
        judged = batches | "Judge" >> beam.ParDo(self._step).with_outputs(*OUTPUTS, drift.COUNTS)
        outputs = {output: judged[output] for output in OUTPUTS}
        for output in outputs.values():
            output.element_type = normalize(Keyed)
        return {**outputs, drift.OUTPUT: judged[drift.COUNTS] | "Drift" >> drift.MeasureDrift()}


class _Judge(beam.DoFn):
    def __init__(self, decoder: messages.Decoder, models: WatchedModels, features: tuple[str, ...]) -> None:
        self._decoder, self._models, self._features = decoder, models, features

    def process(self, batch: Any) -> Iterator[Any]:
        keys, contents = zip(*batch, strict=True)
        decoded = [self._decoder.decode(content or b"") for content in contents]  # a tombstone is null
        model, now = self._models.current(), Timestamp(time.time())
        selection = Selection.of(self._features, model.fitted.settings)
        verdicts = judge_batch(model, selection, [message.row for message in decoded])
        for _, part in drift.counts(model, verdicts, [now.micros]):
            yield TaggedOutput(drift.COUNTS, TimestampedValue(part, now))
        tags = Tags.of(selection, model.fingerprint)
        for output, place, content in messages.tagged(decoded, verdicts, tags):
            yield TaggedOutput(output, TimestampedValue((keys[place], content), now))
