"""Changing the faults of a run that is under way.

Each function gives the specs of a plan that would have done the same in every iteration so far. So a run that
has them from its start gives the same rates.
"""

import re
from dataclasses import replace

from airlink.errors import BadInput
from airlink.settings import LinkFault
from airlink.states import FaultKind
from orchestrator.faults.specs import SPEC, identity, parse, ranges, refuse_repeats
from orchestrator.plan import Fault, FaultPlan, Outage, Plan

MOST_FAULTS = 500
_OPTION = re.compile(r",[^,=]+=")


def with_fault(plan: Plan, text: str, next_iteration: int) -> tuple[list[str], str]:
    """The specs with one more, and that one's. Raises BadInput unless it is sound and has not begun."""
    if not text.isprintable():
        raise BadInput(f"Fault {text!r} holds a control character.")
    if len(plan.faults.faults) >= MOST_FAULTS:
        raise BadInput(f"A run takes no more faults by hand once it has {MOST_FAULTS}.")
    spec = text.replace(" ", "")
    if "@" not in spec:
        spec = _timed(plan, spec, next_iteration)
    fault = _parse(plan, spec)
    if fault.first < (earliest := _earliest(fault, next_iteration)):
        raise BadInput(
            f"Fault {spec!r} can begin at iteration {earliest} at the earliest. "
            "Leave out the @ and its iterations to begin it then."
        )
    refuse_repeats([*plan.faults.faults.items(), (spec, fault)])
    kind, nodes, span, options = _parts(spec)
    specs = list(plan.faults.faults)
    new: list[str] = []
    revived: set[str] = set()
    if kind == "restart":
        specs, new, revived = _revived(plan.faults, fault)
    if rest := _named(fault, set(fault.nodes) - revived):
        as_given = nodes if "%" in nodes else min(nodes, rest, key=len)
        new.append(f"{kind}:{rest if revived else as_given}@{span}{options}")
    return list(dict.fromkeys([*specs, *new])), new[-1]


def hits_the_dead(faults: FaultPlan, fault: Fault) -> bool:
    """Whether these faults keep all its nodes dead for as long as it lasts."""
    kills = (one for one in faults.faults.values() if isinstance(one, Outage) and one.how is FaultKind.KILL)
    dead = {
        node for one in kills if one.first <= fault.first and fault.last <= one.last for node in one.nodes
    }
    return dead.issuperset(fault.nodes)


def ending_at(faults: FaultPlan, last: int) -> list[str]:
    """The specs for a run whose last iteration this is."""
    specs: dict[str, None] = {}
    place = 0  # among the link faults, by which each takes its draws
    kept = 0  # how many of them stay
    known: set[Fault] = set()  # those, as they are once shortened
    for spec, fault in faults.faults.items():
        if fault.first <= last:
            kind, nodes, span, options = _parts(spec)
            if fault.last > last and span.partition("-")[2]:
                spec = f"{kind}:{nodes}@{fault.first}-{last}{options}"
            if isinstance(fault, LinkFault):
                shortened = identity(replace(fault, last=min(fault.last, last)))
                if fault.pattern is None and (place != kept or shortened in known):
                    spec += f",pattern={place}"
                kept += 1
                known.add(shortened)
            # Two equal specs would count as one, though two delays add up. Two outages do not.
            while spec in specs and not isinstance(fault, Outage):
                spec += " "
            specs[spec] = None
        place += isinstance(fault, LinkFault)
    return list(specs)


def _parts(spec: str) -> tuple[str, str, str, str]:
    """The kind, the nodes, the iterations and the options of a spec that is sound."""
    match = SPEC.fullmatch(spec.replace(" ", ""))
    assert match
    return match[1].strip().lower(), match[2], match[3], match[4]


def _parse(plan: Plan, spec: str) -> Fault:
    return parse(
        spec, plan.setup.nodes, plan.scheme.phase_names, plan.schedule.iterations, plan.air_settings.key
    )


def _timed(plan: Plan, spec: str, next_iteration: int) -> str:
    """It begins as soon as it can. A drop or a delay that names no length lasts to the end."""
    at = option.start() if (option := _OPTION.search(spec)) else len(spec)
    head = spec[:at]
    options = spec[at:]
    fault = _parse(plan, f"{head}@{next_iteration}{options}")
    to_the_end = "-" if isinstance(fault, LinkFault) and ",after=" not in options else ""
    return f"{head}@{_earliest(fault, next_iteration)}{to_the_end}{options}"


def _earliest(fault: Fault, next_iteration: int) -> int:
    """The air keeps old blocks only for a node that it knows to need them."""
    return next_iteration + fault.stale if isinstance(fault, LinkFault) and next_iteration else next_iteration


def _revived(faults: FaultPlan, restart: Fault) -> tuple[list[str], list[str], set[str]]:
    """A kill lasts to the end. For the nodes that are restarted, it now lasts until that restart begins.

    Returns all specs, those of them that bring nodes back, and those nodes.
    """
    specs = []
    endings = []
    revived: set[str] = set()
    for spec, fault in faults.faults.items():
        is_kill = _parts(spec)[0] == "kill" and fault.first <= restart.first
        if not is_kill or not (back := set(fault.nodes) & set(restart.nodes)):
            specs.append(spec)
            continue
        if dead := _named(fault, set(fault.nodes) - back):
            specs.append(f"kill:{dead}@{fault.first}")
        last = max(restart.first - 1, fault.first)
        endings.append(f"restart:{_named(fault, back)}@{fault.first}-{last}")
        specs.append(endings[-1])
        revived |= back
    return specs, endings, revived


def _named(fault: Fault, some: set[str]) -> str:
    """These of its nodes, for a spec."""
    return ",".join(ranges([node for node in fault.nodes if node in some]))
