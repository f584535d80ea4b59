"""What an audit finds, on the terminal and as audit.json, with the notes beside it."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from airbed.audit.findings import COULD_NOT_CHECK, Check
from airbed.audit.recording import Evidence
from airbed.audit.replays.check import ROTATIONS
from airbed.config.bill import Bill
from airbed.display import console
from airbed.display.claims import CONCLUSIONS, Circumstances, claims
from airbed.upgrade.folders import AUDIT
from airlink.host.files import write_text
from airlink.names import BS, UE
from nodes.loading import path_modules
from nodes.loading.catalogue import BUILT_IN

YES = "yes"
NO = "no"
NOT_SHOWN = "not shown"
_MOST_SHOWN = 5
_NOISELESS = 1e9  # an SNR at which a signal of 10⁻⁵ of a block can be dug out of the noise


@dataclass(frozen=True)
class Ruling:
    """One of the three verdicts. Its `reasons` are whole sentences, and a yes has none."""

    outcome: str = YES
    reasons: tuple[str, ...] = ()

    @staticmethod
    def on(checks: tuple[Check, ...]) -> "Ruling":
        """Whether all these checks pass, of those that apply."""
        if violated := [check for check in checks if check.violations]:
            return Ruling(NO, tuple(f"{check.name}: {check.violations[0]}." for check in violated))
        if stuck := [check.detail for check in checks if check.verdict == COULD_NOT_CHECK]:
            return Ruling(
                COULD_NOT_CHECK, tuple(f"The audit is incomplete: {why}." for why in dict.fromkeys(stuck))
            )
        return Ruling()


@dataclass(frozen=True)
class Verdict:
    checks: tuple[Check, ...]
    blindness: Ruling
    fairness: Ruling
    bill: Bill | None = None  # None where the results could not be computed again
    notes: tuple[str, ...] = ()
    circumstances: Circumstances = field(default_factory=Circumstances)

    @property
    def rulings(self) -> dict[str, Ruling]:
        return {"passed": Ruling.on(self.checks), "blind": self.blindness, "fair": self.fairness}

    @property
    def passed(self) -> bool:
        return self.rulings["passed"].outcome == YES

    @property
    def blind(self) -> bool:
        return self.blindness.outcome == YES

    @property
    def fair(self) -> bool:
        return self.fairness.outcome == YES

    @property
    def claims(self) -> dict[str, list[str]]:
        """What each verdict says of this run, which is nothing unless it is a yes."""
        said = claims(self.circumstances)
        return {name: said[name] if one.outcome == YES else [] for name, one in self.rulings.items()}

    def save(self, folder: Path) -> None:
        rulings = self.rulings.items()
        body = {
            "format": AUDIT.number,
            **{name: ruling.outcome == YES for name, ruling in rulings},
            "outcomes": {name: ruling.outcome for name, ruling in rulings},
            "reasons": {name: ruling.reasons for name, ruling in rulings},
            "claims": self.claims,
            "isolated": self.passed and not self.circumstances.backhaul,
            "bill": self.bill and asdict(self.bill),
            "checks": list(map(asdict, self.checks)),
            "notes": self.notes,
        }
        write_text(folder / "audit.json", json.dumps(body, indent=1) + "\n")

    def show(self) -> None:
        console.table([(check.name, check.verdict, check.detail) for check in self.checks])
        for check in self.checks:
            for violation in check.violations[:_MOST_SHOWN]:
                console.show(f"{check.name}: {violation}")
        console.show(CONCLUSIONS[self.rulings["passed"].outcome])
        console.show("")
        rows = []
        for name, ruling in self.rulings.items():
            first, *rest = ruling.reasons or self.claims[name]
            rows += [(name, ruling.outcome, first), *(("", "", sentence) for sentence in rest)]
        console.table(rows)
        if self.bill:
            console.show(f"Bill: per drop, {self.bill}.")
        for note in self.notes:
            console.show(f"Note: {note}")


def notes(evidence: Evidence, blind: bool) -> Iterator[str]:
    """What a reader should know besides. None of it limits what a verdict claims."""
    summary = evidence.summary
    if summary.drops_finished != summary.drops:
        yield f"Only {summary.drops_finished} of the run's {summary.drops} drops have finished."
    if lost := summary.lost_drops:
        yield f"{len(lost)} of the run's drops lost nodes with no fault planned."
    if blind and not evidence.trusted:
        yield (
            f"Each BS was replayed with {ROTATIONS} rotations of each drop. A bit that half of all rotations "
            f"would change is missed in 1 of {2**ROTATIONS:,} runs."
        )
    named = evidence.scenario.training.scheme
    if named in BUILT_IN and not evidence.trusted:
        yield f"What ran as {named} is not a text that this release of Airbed knows by that name."
    shares = [
        f"{100 * share:.3g}% of the {role.upper()}s'"
        for role in (BS, UE)
        if (share := summary.metrics.get(f"{role}_over_limit"))
    ]
    if evidence.config.air_settings.enforce_power and shares:
        yield f"The air scaled {' and '.join(shares)} transmissions down to the power limit."
    setup = evidence.config.setup
    if other := path_modules.difference(setup.modules):
        yield f"{other} Until then, the replay may fail for that alone."
    model = evidence.config.air_settings.model
    shaped = model and (model.bs_correlation or model.rician_k or model.angular_spread_deg is not None)
    file = evidence.config.air_settings.file
    supplied = file and {"R", "los"} & set(file.arrays)
    if blind and setup.statistics and (shaped or supplied or setup.known_los) and not evidence.trusted:
        known = "means and covariances" if setup.known_los else "covariances"
        yield (
            f"Each BS knew its links' {known}, which have directions. It could reveal its channel "
            "relative to those and still pass the rotation check, so read the scheme."
        )
    if summary.versions and (theirs := summary.versions.get("numpy")) != np.__version__:
        yield (
            f"The run used NumPy {theirs}, and this audit {np.__version__}. If numbers differ, "
            "audit again with the run's version."
        )


def circumstances(
    evidence: Evidence, *, backhaul: bool, planning: bool, shared_process: bool, loudest: float
) -> Circumstances:
    """What the claims depend on. `loudest` is the highest SNR at which a UE heard the DL."""
    setup = evidence.config.setup
    channel = evidence.scenario.channel
    foreseeable = [channel.input_key] if channel.input_file else []
    # The seed of a resumed run stood in its folder before all drops had run.
    if not channel.file and (evidence.resumed or not evidence.seed_drawn):
        foreseeable.append("seed")
    return Circumstances(
        backhaul=backhaul,
        statistics=setup.statistics,
        planning=planning,
        shared_process=shared_process,
        tolerant=evidence.tolerant,
        unwalled=not (evidence.walled or evidence.known_nodes),
        foreseeable=() if evidence.trusted else tuple(foreseeable),
        noiseless=not evidence.trusted
        and (backhaul or planning or setup.perfect_csi or loudest > _NOISELESS),
    )
