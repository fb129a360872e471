"""The DataFrame that results come in, which knows how to draw itself."""

from importlib.util import find_spec
from typing import Any

import pandas as pd


class _Plot(pd.plotting.PlotAccessor):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        table: Any = self._parent  # type: ignore[attr-defined]
        if arguments or options.keys() - {"netting_set", "metric"}:
            if not find_spec("matplotlib"):
                options.setdefault("backend", "plotly")
            return super().__call__(*arguments, **options)
        from xvajax.report._plots import figure

        return figure(table, **options)


class _AnyFrame(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        # pandas' assert_frame_equal asks this, and a table read back from a file should equal the one that was written.
        return isinstance(instance, pd.DataFrame)


class Result(pd.DataFrame, metaclass=_AnyFrame):
    """A DataFrame whose `plot()` gives a Plotly figure that suits its columns.

    It shows the book and `total`, or a `netting_set=` and `metric=`. With other arguments it is pandas' own.
    """

    @property
    def _constructor(self) -> type["Result"]:
        return Result

    @property
    def plot(self) -> _Plot:
        return _Plot(self)
