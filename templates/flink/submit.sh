#!/bin/sh
# Run a beam-meb batch command on a Flink session cluster, and wait for it.
#
#   templates/flink/submit.sh HOST:8081 filter --input s3://BUCKET/photos --output s3://BUCKET/clean
#
# Each task manager needs a worker pool (see Dockerfile) on its own localhost:50000, and every worker must
# reach the input and the output. A flag of yours overrides the same flag here.
set -eu
[ $# -ge 2 ] || { echo "usage: $0 FLINK_REST_ADDRESS COMMAND [FLAG ...]" >&2; exit 2; }
master=$1 command=$2
shift 2

# A Python process for each slot keeps the slots from sharing one interpreter. The cache keeps those
# processes alive from one stage to the next.
exec beam-meb "$command" \
    --runner=FlinkRunner \
    --flink_master="$master" \
    --flink_version=1.20 \
    --parallelism=2 \
    --environment_type=EXTERNAL \
    --environment_config=localhost:50000 \
    --sdk_worker_parallelism=2 \
    --environment_cache_millis=5000 \
    "$@"
