"""The streaming Flex Template's program: `beam-meb ingest`, ending as soon as the job is submitted.

Dataflow's launcher passes each template parameter as --name=value, with the runner, project and region.
"""

import sys

from beam_meb.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["ingest", *sys.argv[1:]], wait=False))
