#!/bin/sh
# Build and push a Flex Template's image, then write the template's file.
#
#   templates/dataflow/build.sh batch IMAGE gs://BUCKET/beam-meb-batch.json
set -eu
[ $# -eq 3 ] || { echo "usage: $0 batch|streaming IMAGE TEMPLATE_FILE" >&2; exit 2; }
kind=$1 image=$2 template=$3
cd "$(dirname "$0")/../.."

docker build --platform linux/amd64 --file templates/dataflow/Dockerfile \
    --build-arg "ENTRY=pipelines/dataflow_$kind.py" --tag "$image" .
docker push "$image"
gcloud dataflow flex-template build "$template" \
    --image "$image" --sdk-language PYTHON --metadata-file "templates/dataflow/$kind/metadata.json"
