"""A job as the arguments of an orchestrator in a container."""

from typing import Any

from airbed.config.job import Job
from airbed.config.scenario import SECTIONS
from airbed.config.scenario_io import toml_value
from airlink.subcarriers import whole_symbols

_FLAGS = {
    "network.bs": "--bs",
    "network.ues": "--ues",
    "training.scheme": "--scheme",
    "training.iterations": "--iterations",
    "run.drops": "--drops",
}


def arguments_of(job: Job, fair: bool = False) -> list[str]:
    """The options of `airbed orchestrate` that give the job's scenario, but for its seed and scheme file."""
    scenario = job.scenario
    setup = job.plan.setup
    usual_length = whole_symbols(sum(setup.ue_antennas), setup.subcarriers)
    implied: dict[str, Any] = {"run.drops": 1, "training.pilot_length": usual_length}
    if fair:
        implied["training.power_scaling"] = None  # one that is not set would become strict
    if scenario._live:
        implied["training.iterations"] = None  # the live view has a default of its own
    left_out = {"run.seed", "run.backend", "run.record", *(() if job.plan.built_in else ["training.scheme"])}
    if scenario.channel.input_file:
        del implied["run.drops"]  # the default is all that the file has
    if scenario.channel.setups:  # supplied pilots fill in those that are not set
        implied |= dict.fromkeys(("training.pilots", "training.pilot_length"))
    arguments = ["--fair" if fair else "--audit" if scenario.run.record else "--set=run.record=false"]
    if scenario._live:
        arguments += ["--live", f"--pace={scenario._live.pace!r}"]
    for section, model in SECTIONS.items():
        for name, value in getattr(scenario, section).model_dump(exclude_none=True).items():
            key = f"{section}.{name}"
            if key not in left_out and value != implied.get(key, model.model_fields[name].default):
                arguments += [
                    f"{_FLAGS[key]}={value}" if key in _FLAGS else f"--set={key}={toml_value(value)}"
                ]
    return arguments + [f"--fault={spec}" for spec in scenario.fault]
