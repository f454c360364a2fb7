"""``mbpp download``."""

from torch_mbpp.cli.main import say
from torch_mbpp.cli.parsing import Settings
from torch_mbpp.io.download import DATASETS, cached_path, download


def run(settings: Settings) -> None:
    name = settings["dataset"]
    cached_path(name)
    say(DATASETS[name].terms)
    say(f"Verified {download(name, settings['url'])}")
    say(f"Use it by name: mbpp fit {name} --exogenous tweets --train 90 --horizon 30 --out runs/{name}")
