"""Real data that ship with the package.

>>> import samplepower as sp
>>> sp.datasets.midwest.load_pandas().data.shape
(437, 9)
"""

from __future__ import annotations

from configparser import ConfigParser
from pathlib import Path

import pandas as pd
from statsmodels.datasets.utils import Dataset

__all__ = ["midwest", "nhanes2", "nhanes2_brr", "nhanes_selfreport"]


def _folder() -> Path:
    # A wheel carries the files inside the package; a source tree keeps them beside it.
    package = Path(__file__).parent
    return package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"


class ShippedData:
    """One data set, with the descriptive attributes of a statsmodels data set."""

    def __init__(self, name: str, provenance: ConfigParser) -> None:
        self.name = name
        self.TITLE = provenance[name]["title"]
        self.SOURCE = provenance[name]["source"]
        self.COPYRIGHT = provenance[name]["terms"]
        self.NOTE = provenance[name]["note"]

    def load_pandas(self) -> Dataset:
        """Read the file. The frame is ``.data``, beside ``.source``, ``.terms`` and ``.note``."""
        data = pd.read_csv(_folder() / f"{self.name}.csv")
        return Dataset(
            data=data,
            names=list(data.columns),
            source=self.SOURCE,
            terms=self.COPYRIGHT,
            note=self.NOTE,
        )

    def __repr__(self) -> str:
        return f"{self.TITLE}\n\nSource: {self.SOURCE}\n\nTerms: {self.COPYRIGHT}\n\n{self.NOTE}"


_provenance = ConfigParser(interpolation=None)
_provenance.read(_folder() / "provenance.ini", encoding="utf-8")

midwest = ShippedData("midwest", _provenance)
nhanes2 = ShippedData("nhanes2", _provenance)
nhanes2_brr = ShippedData("nhanes2_brr", _provenance)
nhanes_selfreport = ShippedData("nhanes_selfreport", _provenance)
