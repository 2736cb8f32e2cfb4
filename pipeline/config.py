"""The validated config."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field
from ruamel.yaml import YAML

from ..nodes.core.params import Location, Params, Positive
from ..nodes.inputs.config import InputConfig
from .document import Document, load, overlay_input
from .plan import Instance, expand
from .steps import Declared, declare
from .validation import validated


class Execution(Params):
    engine: Literal["local", "slurm"] = Field("local", description="Where the steps run.")
    jobs: Annotated[int, Field(ge=1)] | Literal["auto"] = Field(
        "auto", description="Cores to use. `auto`: all that we may."
    )
    memory_gb: Positive | None = Field(None, description="Memory that parallel steps may take together.")


class Settings(Params):
    """The top level of a config."""

    version: Literal[1] = Field(1, description="The version of the config format.")
    extends: str | None = Field(None, description="A preset or a file to start from.")
    input: InputConfig | None = Field(None, description="The runs to analyse.")
    output: Location | None = Field(None, description="The output folder. Default: `results` beside the config.")
    work: Location | None = Field(None, description="The cache. Default: `<output>-work`.")
    seed: int = Field(0, ge=0, description="Drives everything random.")
    steps: dict[str, dict[str, Any] | None] = Field(min_length=1, description="The steps, by name.")
    execution: Execution = Field(default_factory=Execution, description="How to run.")


@dataclass(frozen=True)
class Config:
    """`declared` are the steps as written, `instances` those that run, and `null_inputs` the null data of some."""

    document: Document
    settings: Settings
    declared: Sequence[Declared]
    instances: Sequence[Instance]
    null_inputs: Mapping[str, InputConfig]

    @property
    def output(self) -> Path:
        return (self.settings.output or self.document.folder / "results").resolve()

    @property
    def work(self) -> Path:
        return (self.settings.work or self.output.with_name(self.output.name + "-work")).resolve()

    def resolved(self) -> dict[str, Any]:
        """A config that stands alone and means the same: no `extends`, and every default written out."""
        content: dict[str, Any] = {"version": self.settings.version}
        if self.settings.input:
            content["input"] = self.settings.input.model_dump(mode="json", exclude_unset=True, by_alias=True)
        content |= {"output": str(self.output), "work": str(self.work), "seed": self.settings.seed}
        content["steps"] = {step.name: step.resolved() for step in self.declared}
        return content | {"execution": self.settings.execution.model_dump(mode="json")}


def as_yaml(content: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.width = 110
    yaml.dump(content, text)
    return text.getvalue()


def read_config(source: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    """Raises `ConfigError` for anything wrong that can be seen without opening the data."""
    document = load(source if isinstance(source, Mapping) else Path(source), overrides)
    content = {key: value for key, value in document.content.items() if value is not None}
    settings = validated(Settings, content, document, ())
    declared = declare(document)
    instances = expand(declared, document, has_input=settings.input is not None)
    config = Config(document, settings, declared, instances, _null_inputs(instances, settings, document))
    if config.work == config.output or config.work in config.output.parents:
        raise document.error(("work",), "the output cannot be the work folder or lie inside it")
    return config


def _null_inputs(instances: Sequence[Instance], settings: Settings, document: Document) -> dict[str, InputConfig]:
    inherited = settings.input.model_dump(exclude_unset=True, by_alias=True) if settings.input else {}
    return {
        instance.name: validated(InputConfig, overlay_input(inherited, data), document, (*instance.key, "data"))
        for instance in instances
        if (data := instance.step.null_data(instance.params)) is not None
    }
