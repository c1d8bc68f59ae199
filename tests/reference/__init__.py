import json
from pathlib import Path

FOLDER = Path(__file__).parent


def frozen(name):
    return json.loads((FOLDER / f"{name}.json").read_text())
