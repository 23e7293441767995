"""Runs several commands in one job. Rank 0 ends each with a form feed, and then counts its images."""

import json
import os
import sys
from unittest import mock

from feature_extractors.networks.mnist import Mnist
from relfit.cli import app

if __name__ == "__main__":
    is_main = os.environ["RANK"] == "0"
    with mock.patch.object(Mnist, "preprocess", autospec=True, side_effect=Mnist.preprocess) as preprocess:
        for command in json.loads(sys.argv[1]):
            app(command, standalone_mode=False)
            print(end="\f" * is_main, flush=True)
    if is_main:
        print(sum(len(call.args[1]) for call in preprocess.call_args_list))
