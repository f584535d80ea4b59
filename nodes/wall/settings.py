"""Whether a run's live nodes get the wall, and what becomes of the run where the kernel lacks a part."""

from dataclasses import dataclass

from airlink.errors import BadInput
from nodes.wall import kernel

_NEEDS = {
    kernel.LANDLOCK: "Landlock (Linux 5.13 or later, with Landlock switched on)",
    kernel.SECCOMP: "seccomp (Linux on x86-64 or 64-bit Arm)",
}


@dataclass(frozen=True)
class WallSettings:
    required: bool  # else the run goes on with the parts that the kernel has
    hidden: tuple[str, ...] = ()  # paths that no node may read, even if they lie among the libraries

    def parts(self) -> tuple[str, ...]:
        """What will stand on this machine. Raises BadInput if that is less than is required."""
        parts = kernel.available()
        if self.required and (missing := lacking(parts)):
            raise BadInput(
                f"run.wall = true needs {missing}, which this machine lacks. "
                'Set run.wall = "auto" to run with what there is, or use --backend docker.'
            )
        return parts


def lacking(parts: tuple[str, ...]) -> str:
    """The parts of the whole wall that are not among these, in words. Empty if there is none."""
    return " and ".join(words for part, words in _NEEDS.items() if part not in parts)
