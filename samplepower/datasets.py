"""Real data that ship with the package.

>>> import samplepower as sp
>>> sp.datasets.midwest.load_pandas().data.shape
(437, 9)
"""

from __future__ import annotations

from collections.abc import Sequence
from configparser import ConfigParser
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets.utils import Dataset

from samplepower.base.checks import check_count, check_number
from samplepower.base.types import Seed

__all__ = [
    "big_five",
    "emissions",
    "judgements",
    "midwest",
    "nhanes2",
    "nhanes2_brr",
    "nhanes_selfreport",
    "sentiment",
]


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

    def _read(self) -> pd.DataFrame:
        return pd.read_csv(_folder() / f"{self.name}.csv")

    def load_pandas(self) -> Dataset:
        """Read the file. The frame is ``.data``, beside ``.source``, ``.terms`` and ``.note``."""
        data = self._read()
        return Dataset(
            data=data,
            names=list(data.columns),
            source=self.SOURCE,
            terms=self.COPYRIGHT,
            note=self.NOTE,
        )

    def __repr__(self) -> str:
        return f"{self.TITLE}\n\nSource: {self.SOURCE}\n\nTerms: {self.COPYRIGHT}\n\n{self.NOTE}"


class BigFive(ShippedData):
    """A correlation matrix, and a generator of simulated data that have it."""

    def _read(self) -> pd.DataFrame:
        return pd.read_csv(_folder() / f"{self.name}.csv", index_col=0)

    def simulate(
        self,
        nobs: int,
        *,
        normal: bool = True,
        params: Sequence[float] = (0.3, 0, 0, 0.3, 0),
        scale: float = 1.248602,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Simulated traits x1 to x5, and an outcome y with these slopes and residual variance.

        With ``normal=False`` the first principal component is exponential and the second a
        symmetrised exponential, as in the paper's equations (22) to (25). The paper leaves the
        components' signs open; here each loads positively on x1.
        """
        generator, cov = np.random.default_rng(rng), self._read()
        nobs, scale = check_count("nobs", nobs), check_number("scale", scale, at_least=0)
        if np.shape(params) != (len(cov),):
            raise ValueError(f"params must be a sequence of {len(cov)} slopes; got {params!r}.")
        components = generator.standard_normal((nobs, len(cov)))
        if not normal:
            components[:, :2] = generator.exponential(size=(nobs, 2)) - 1
            components[:, 1] *= generator.choice([-1, 1], nobs)
        values, vectors = np.linalg.eigh(cov)
        traits = components @ (vectors * np.sign(vectors[0]) * np.sqrt(values))[:, ::-1].T
        y = traits @ np.asarray(params) + np.sqrt(scale) * generator.standard_normal(nobs)
        return pd.DataFrame(np.column_stack([traits, y]), columns=[*cov.columns, "y"])


_provenance = ConfigParser(interpolation=None)
_provenance.read(_folder() / "provenance.ini", encoding="utf-8")

big_five = BigFive("big_five", _provenance)
emissions = ShippedData("emissions", _provenance)
judgements = ShippedData("judgements", _provenance)
midwest = ShippedData("midwest", _provenance)
nhanes2 = ShippedData("nhanes2", _provenance)
nhanes2_brr = ShippedData("nhanes2_brr", _provenance)
nhanes_selfreport = ShippedData("nhanes_selfreport", _provenance)
sentiment = ShippedData("sentiment", _provenance)
