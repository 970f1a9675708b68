"""Plain Beam on each server. When these fail, the fault is in the set-up and not in beam-meb."""

import apache_beam as beam
import pytest
from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from google.cloud import pubsub_v1
from kafka import KafkaConsumer, KafkaProducer

from tests.runners.servers.process import PATIENCE_SECONDS


@pytest.mark.parametrize("runner", ["prism", "flink"])
def test_a_combined_value_serves_as_a_side_input(runner, request):
    with beam.Pipeline(options=PipelineOptions(request.getfixturevalue(runner))) as pipeline:
        numbers = pipeline | beam.Create([1, 2, 5])
        total = beam.pvalue.AsSingleton(numbers | beam.CombineGlobally(sum))
        assert_that(numbers | beam.Map(lambda n, total: n / total, total), equal_to([0.125, 0.25, 0.625]))


def test_flink_streams_from_one_kafka_topic_to_another(flink, kafka, expansion_service):
    producer = KafkaProducer(bootstrap_servers=kafka)
    for number in range(100):
        producer.send("lower", f"message {number}".encode())
    producer.close()

    pipeline = beam.Pipeline(
        options=PipelineOptions([*flink, "--streaming", "--checkpointing_interval=1000"])
    )
    config = {"bootstrap.servers": kafka}
    (
        pipeline
        | ReadFromKafka(
            {**config, "auto.offset.reset": "earliest"}, ["lower"], expansion_service=expansion_service
        )
        | beam.MapTuple(lambda _, value: (b"", value.upper())).with_output_types(tuple[bytes, bytes])
        | WriteToKafka(config, "upper", expansion_service=expansion_service)
    )
    job = pipeline.run()
    consumer = KafkaConsumer(
        "upper",
        bootstrap_servers=kafka,
        auto_offset_reset="earliest",
        consumer_timeout_ms=PATIENCE_SECONDS * 1000,
    )
    try:
        received = {message.value for _, message in zip(range(100), consumer, strict=False)}
    finally:
        consumer.close()
        job.cancel()
    assert received == {f"MESSAGE {number}".encode() for number in range(100)}


def test_the_pubsub_emulator_delivers_a_message(pubsub):
    topic, subscription = "projects/test/topics/rows", "projects/test/subscriptions/rows"
    with pubsub_v1.PublisherClient() as publisher, pubsub_v1.SubscriberClient() as subscriber:
        publisher.create_topic(name=topic)
        subscriber.create_subscription(name=subscription, topic=topic)
        publisher.publish(topic, b"row").result()
        (received,) = subscriber.pull(subscription=subscription, max_messages=1).received_messages
    assert received.message.data == b"row"
