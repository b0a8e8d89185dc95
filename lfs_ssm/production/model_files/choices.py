"""What the caller of a fit may choose over the model file, for one release and for a batch alike."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from lfs_ssm.io import ReadOptions
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.model_file import ModelFile, as_model_file, is_model_file
from lfs_ssm.production.sources import Data
from lfs_ssm.structural import Model, Seasonal
from lfs_ssm.survey import Rotation

Options = ReadOptions | Mapping[str, Any] | None
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class FitChoices:
    """
    data : path, sequence of paths, DataFrame or Survey, optional
        With a model file, the data to read in place of those that it names. A path may be a folder or a pattern.
    model : Model, optional
        By default the model file's, or else ``Model()``.
    rotation : str, int or Rotation, optional
        A pattern such as 6, "4-8-4" or "canada". By default the model file's, or else consecutive panels.
    kind : {"rate", "mean", "total"}, optional
        Rates and means are averaged over panels and regions, and totals are added. By default a rate.
    options : ReadOptions or mapping, optional
        Reading options, laid over the model file's.
    benchmark : bool, default True
        False lets the regions differ from the aggregate direct estimate.
    separate : bool, default False
        True fits each region by itself.
    scale : {"auto", "additive", "multiplicative"}, optional
        Whether the components add up or multiply. By default the model's, which is "auto": the data choose.
    seasonal : bool, default True
        False leaves the seasonal component out, as a very short series needs.
    """

    data: Data | None = None
    model: Model | None = None
    rotation: str | int | Rotation | None = None
    kind: str | None = None
    options: Options = None
    benchmark: bool = True
    separate: bool = False
    scale: str | None = None
    seasonal: bool = True

    def plan(self, source: Data | ModelFile) -> tuple[ModelFile, Data]:
        """The model file with these choices in it, and the data to read."""
        if isinstance(source, ModelFile) or is_model_file(source):
            plan = as_model_file(source)
            data = plan.choose_data(self.data)
        elif self.data is not None:
            raise InputError(
                "--data goes with a model file, but the source is data too. Give only one of them."
            )
        else:
            plan, data = ModelFile(), source
        model = plan.model if self.model is None else self.model
        if not self.benchmark:
            model = model.replace(benchmark=None)
        if self.separate:
            model = model.replace(joint=False, loadings=False)
        if self.scale is not None:
            model = model.replace(scale=self.scale)
        if not self.seasonal:
            model = model.replace(
                components=[part for part in model.components if not isinstance(part, Seasonal)]
            )
        settings = plan.settings.changed(rotation=self.rotation, kind=self.kind).reading(self.options)
        return replace(plan, model=model, settings=settings), data


def takes_fit_choices(function: Function) -> Function:
    """Spell out `**choices` in the function's signature, and `{choices}` in its docstring."""
    signature = inspect.signature(function)
    own = [item for item in signature.parameters.values() if item.kind != item.VAR_KEYWORD]
    shared = inspect.signature(FitChoices).parameters.values()
    function.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
    described = textwrap.dedent(FitChoices.__doc__ or "").strip()
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{choices}", described)
    return function
