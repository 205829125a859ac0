"""What releases stored. Never regenerate the file of a format that has been released.

Each holds the commands that rebuild a store of simulated models, the requests that were made of it
with their answers, and a pickled `Calibrator` with its predictions.
"""

import base64
import gzip
import json
from pathlib import Path


def path_of(format_version):
    return Path(__file__).with_name(f"format_{format_version}.json.gz")


def load_release(format_version):
    return json.loads(gzip.decompress(path_of(format_version).read_bytes()))


def restore(release, redis):
    for command in release["commands"]:
        redis.execute_command(*map(base64.b64decode, command))
